"""The server's keys, its invites, and who may join.

It may use none of the packages beside it.
"""
