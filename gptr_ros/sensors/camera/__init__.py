"""Cameras: feature tracking, landmarks and calibration targets. Start at front_end.py."""
