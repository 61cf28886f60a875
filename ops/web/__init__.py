"""The server's status page, metrics and health route."""
