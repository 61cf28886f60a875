"""A laptop's state folder, the names and chunks that it caches, and its view of the tree."""
