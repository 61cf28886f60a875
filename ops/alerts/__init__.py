"""Passes a mount's notices on to the desktop and to the user's `--on-conflict` command.

It may use `terminal`.
"""
