"""Actors: their runtime, the wire between them, the client and the server."""
