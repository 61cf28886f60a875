"""Plays workloads on the production actors, through the client API."""
