"""GNSS fixes, with an IMU alone or beside any odometry."""
