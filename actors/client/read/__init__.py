"""Finds a chunk: in memory, in the caches, on a device or on the server."""
