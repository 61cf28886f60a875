"""What `roamfs benchmark` runs and prints.

It may use `terminal`, `control` and `daemons`.
"""
