"""The long-running processes: a mount, a server and a bridge.

It may use `messages`, `terminal`, `control`, `states`, `web` and `alerts`.
"""
