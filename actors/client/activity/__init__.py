"""Tells people what has happened: who changed what, and what needs their attention.

It may use `connection`, `metadata`, `writeback`, `files` and `history`.
"""
