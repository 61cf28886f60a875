"""Conflicts, earlier versions and versions that were lost.

It may use `config`, `connection`, `metadata`, `writeback` and `files`.
"""
