"""`flock` and `fcntl` locks: among this laptop's programs, and through the server's leases among laptops.

It may use `connection`, `metadata`, `writeback` and `files`.
"""
