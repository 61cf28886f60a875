"""Conflicts, earlier versions and versions that were lost."""
