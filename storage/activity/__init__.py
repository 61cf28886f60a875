"""Who changed what, read from a volume's log.

It may use `tree` and `volume`.
"""
