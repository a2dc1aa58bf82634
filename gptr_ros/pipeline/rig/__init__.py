"""The robot as its data show it: which topics to use, their streams, and the given mounts."""
