"""Actors with priority mailboxes, under supervision, in this process or on Ray.

It may use `storage`.
"""
