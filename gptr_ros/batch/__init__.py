"""Whole problems, solved at once: a researcher's own factors, and a trajectory through poses."""
