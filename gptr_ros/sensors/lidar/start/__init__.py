"""The first scans: their motion and their map, which are found together."""
