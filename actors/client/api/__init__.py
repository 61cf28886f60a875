"""What `Client` calls, one file for each family of calls.

It may use `devices`, `connection`, `read`, `writeback`, `files`, `pins`, `media` and `laptop`.
"""
