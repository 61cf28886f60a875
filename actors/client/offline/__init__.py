"""Keeps a laptop ready to lose its link: the volume's names, the files in use, and the last version that it held.

It may use `config`, `devices`, `connection`, `read`, `metadata`, `writeback`, `files` and `prefetch`.
"""
