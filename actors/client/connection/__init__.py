"""Joining a volume, and keeping a connection to its server.

It may use `config` and `devices`.
"""
