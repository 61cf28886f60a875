"""Work on a whole volume: collecting garbage, checking, copying and upgrading.

It may use `io`, `tree`, `content` and `volume`.
"""
