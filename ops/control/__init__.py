"""The sockets by which commands reach a running mount or server, both ends.

It may use `messages` and `terminal`.
"""
