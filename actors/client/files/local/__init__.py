"""Local-only names: which new names are, where their changes go, and moves between them and shared ones."""
