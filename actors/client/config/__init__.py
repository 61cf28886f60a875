"""What a user may choose for a laptop.

It may use none of the packages beside it.
"""
