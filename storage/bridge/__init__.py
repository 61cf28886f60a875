"""The ordinary folder of a bridge, and what the bridge remembers of it.

It may use `io`, `tree` and `local`.
"""
