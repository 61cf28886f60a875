"""Joining a volume, and keeping a connection to its server."""
