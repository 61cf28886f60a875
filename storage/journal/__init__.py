"""A laptop's unsent work: the journal, its staged data, and which changes cancel or wait for which.

It may use `io`, `tree` and `content`.
"""
