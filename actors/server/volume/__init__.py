"""One volume that is being served, and the sessions of its laptops.

It may use `auth`.
"""
