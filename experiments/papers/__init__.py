"""The papers' experiments, each with its claims and its plots."""
