"""Files, folders, locks and LMDB: every way to the disk."""
