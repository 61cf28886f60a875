"""What programs have read: byte ranges, the probability graph, and traces.

It may use `io` and `tree`.
"""
