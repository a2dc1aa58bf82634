"""Dense clouds: the points of a recording, placed along the final trajectory of a run."""
