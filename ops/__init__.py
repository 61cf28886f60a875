"""The `roamfs` command. Heavy modules are imported by the commands that need them, so the others start at once.

It may use all the rest of roamfs.
"""
