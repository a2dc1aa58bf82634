"""LiDARs: scan matching against a map of planes. Start at front_end.py."""
