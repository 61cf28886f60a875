"""Where state folders are, and finding those that no mount uses.

It may use `terminal` and `control`.
"""
