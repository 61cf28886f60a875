"""The production actors without a network: simulated links and disks, virtual time, and the simulator.

It may use `storage` and all of `actors`.
"""
