"""What each command does.

It may use `messages`, `terminal`, `control`, `states` and `daemons`.
"""
