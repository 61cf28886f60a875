"""What becomes of a change that arrives after others which its laptop had not seen. docs/conflicts.md has the table.

It may use `tree`.
"""
