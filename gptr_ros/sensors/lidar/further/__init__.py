"""LiDARs beside the first: their mounts are found, followed, and coupled to its track."""
