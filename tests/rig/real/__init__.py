"""Real processes, mounts, namespaces and file systems for tests."""
