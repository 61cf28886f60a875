"""Local-only names: the patterns that choose them, and the tree and the journal that hold them.

It may use `io`, `tree`, `content` and `journal`.
"""
