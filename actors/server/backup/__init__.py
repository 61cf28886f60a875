"""The steps of backup and recovery. They give commands to the placement actor, as an operator does, and print nothing.

A backup is laid out like a data folder with one shard, and is marked as a backup.

It may use `auth`, `shard` and `placement`.
"""
