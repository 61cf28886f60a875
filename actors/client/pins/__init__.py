"""Keeps chosen files and folders available offline.

It may use `devices`, `connection`, `read`, `metadata` and `files`.
"""
