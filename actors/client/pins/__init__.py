"""Keeps chosen files and folders available offline."""
