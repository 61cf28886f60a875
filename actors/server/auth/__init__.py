"""The server's keys, its invites, and who may join."""
