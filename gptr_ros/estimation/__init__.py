"""The sliding window that every sensor feeds."""
