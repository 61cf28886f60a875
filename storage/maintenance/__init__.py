"""Work on a whole volume: collecting garbage, checking, copying and upgrading."""
