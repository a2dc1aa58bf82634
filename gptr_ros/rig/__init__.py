"""What is known of the robot before any estimate: its topics, settings, calibration and mounts."""
