"""The server's status page, metrics and health route.

It may use `terminal` and `control`.
"""
