"""The IMU: its samples, its front end, and the body frame that it defines."""
