"""The cached tree, and keeping it current."""
