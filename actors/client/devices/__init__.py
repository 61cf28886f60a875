"""The actors that store chunks (the laptop's disk, sticks and second disks), and their write queue.

It may use none of the packages beside it.
"""
