"""The long-running processes: a mount, a server and a bridge."""
