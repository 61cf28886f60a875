"""One handler for each kind of request. Each takes the request and its arguments, and returns the reply's bytes.

It may use `kernel`, `process_ancestry`, `listings`, `inodes`, `stat_replies` and `invalidator`.
"""
