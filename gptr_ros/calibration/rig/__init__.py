"""Every sensor's mount and clock against the IMU, from the rig's own motion."""
