"""Keeps an ordinary folder and a volume equal. docs/bridge.md says how it behaves.

It may use `connection`, `metadata`, `writeback`, `files` and `history`.
"""
