"""Fleets of laptops in Ray actors, in real time, against real shards."""
