"""The cached tree, and keeping it current.

It may use `connection` and `read`.
"""
