"""A file's bytes: chunks, the manifests that list them, and the packs that hold them.

It may use `io` and `tree`.
"""
