"""A laptop's state folder, the names and chunks that it caches, and its view of the tree.

It may use `io`, `tree`, `content`, `conflicts`, `devices`, `journal` and `local`.
"""
