"""Measurement arrays, settings and the front end of each sensor."""
