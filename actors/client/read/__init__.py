"""Finds a chunk: in memory, in the caches, on a device or on the server.

It may use `config`, `devices` and `connection`.
"""
