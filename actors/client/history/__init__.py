"""Conflicts, earlier versions and versions that were lost.

It may use `connection`, `metadata`, `writeback` and `files`.
"""
