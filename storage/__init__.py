"""The model and everything kept on disk. No network, no actors."""
