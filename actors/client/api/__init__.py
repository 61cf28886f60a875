"""What `Client` calls, one file for each family of calls."""
