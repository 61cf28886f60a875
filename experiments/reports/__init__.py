"""What a run leaves behind: results.json, plots and report.html."""
