"""Anchors, calibrations, maps, poses, settings and results on disk."""
