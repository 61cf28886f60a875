"""Takes a change from the journal to the server's commit."""
