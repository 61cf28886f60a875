"""What a user may choose for a laptop."""
