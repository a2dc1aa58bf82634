"""Another odometry, from wheels or vision, as a sensor."""
