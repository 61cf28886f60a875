"""The shard actor: its connections, its messages, and copying a volume.

It may use `auth` and `volume`.
"""
