"""The server: shards that serve volumes to laptops, and the placement actor that assigns them.

It may use `storage`, `actors.runtime` and `actors.wire`.
"""
