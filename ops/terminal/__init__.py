"""All that is printed or logged.

It may use `messages`.
"""
