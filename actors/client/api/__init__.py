"""What `Client` calls, one file for each family of calls.

It may use `config`, `devices`, `connection`, `read`, `metadata`, `writeback`, `files`, `locks`, `pins`, `history`,
`media` and `maintenance`.
"""
