"""Checks of units, clocks and mounts, and the settings that correct what they find."""
