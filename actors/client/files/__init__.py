"""Open files, and calls on names and attributes.

It may use `config`, `connection`, `read`, `metadata` and `writeback`.
"""
