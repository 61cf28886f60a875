"""The FUSE protocol on `/dev/fuse`. It knows nothing of volumes.

`layouts`, `features`, `requests` and `replies` are the protocol, and do no I/O. The other modules move its messages.

It may use nothing else in `fuse_frontend`.
"""
