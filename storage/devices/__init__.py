"""What is stored on a stick or a second disk, and the profiles of their speed and energy.

It may use `io`, `tree` and `content`.
"""
