"""The locks on one volume: those of `roamfs lock`, on paths, and the leases behind `flock` and `fcntl`, on files."""
