"""Poses in an outside frame: from motion capture, tags or another localizer."""
