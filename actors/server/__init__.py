"""The server: a shard, its volumes and its sessions."""
