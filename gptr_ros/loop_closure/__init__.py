"""Submaps, the recognition of places, and the correction of the whole trajectory."""
