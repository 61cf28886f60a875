"""Open files, and calls on names and attributes."""
