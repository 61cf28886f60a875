"""Extra storage devices, after BlueFS: read from any, write to many, and carry from laptop to laptop.

It may use `devices`, `connection`, `read`, `metadata`, `files` and `pins`.
"""
