"""Turns kernel requests into client calls, and errors into errno.

It decides only what concerns the kernel: when its caches may be kept, and when a call is retried with ESTALE.

It may use `storage`, `actors.runtime`, `actors.wire` and `actors.client`.
"""
