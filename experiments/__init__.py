"""Simulated links, for running the production actors without a network."""
