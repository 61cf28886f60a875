"""Files, folders, locks and LMDB: every way to the disk.

It may use none of the packages beside it.
"""
