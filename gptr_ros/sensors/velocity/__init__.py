"""Velocities along a sensor's own axes: from a DVL, a radar or optical flow."""
