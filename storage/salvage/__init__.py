"""Reads what a laptop has set aside after damage, and recovers files from it.

It may use `io`, `tree`, `content` and `journal`.
"""
