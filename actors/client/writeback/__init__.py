"""Takes a change from the journal to the server's commit.

It may use `config`, `devices`, `connection`, `read` and `metadata`.
"""
