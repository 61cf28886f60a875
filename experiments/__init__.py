"""Simulated links and disks, for running the production actors without a network."""
