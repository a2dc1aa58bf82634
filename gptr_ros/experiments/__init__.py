"""The papers' experiments, behind `gptr reproduce`."""
