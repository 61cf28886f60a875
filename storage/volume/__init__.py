"""A volume on a server's disk: its tables, its group commit, and the folders that hold volumes.

It may use `io`, `tree`, `content` and `conflicts`.
"""
