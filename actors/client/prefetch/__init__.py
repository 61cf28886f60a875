"""Fetching ahead. Sources turn what programs do into streams of hints, and the fetcher carries those out.

It may use `config`, `connection`, `read`, `metadata` and `writeback`.
"""
