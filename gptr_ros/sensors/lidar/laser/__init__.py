"""2D LiDARs, fixed or on a joint."""
