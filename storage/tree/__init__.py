"""What a volume is made of, the records that change it, and the pure rules that apply them.

It may use none of the packages beside it.
"""
