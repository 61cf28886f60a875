"""Reads what a laptop has set aside after damage, and recovers files from it."""
