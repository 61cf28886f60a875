"""What commands ask of a running mount or bridge, and its replies. Every command loads this, so it imports little.

It may use none of the packages beside it.
"""
