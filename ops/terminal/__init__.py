"""All that is printed or logged."""
