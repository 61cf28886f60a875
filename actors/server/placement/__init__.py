"""The placement actor: which shard holds which volume, and the operator's commands.

It may use `auth` and `shard`.
"""
