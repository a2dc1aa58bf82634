"""Checks that run LiDAR-only odometry for a few seconds, and compare it with the other sensors."""
