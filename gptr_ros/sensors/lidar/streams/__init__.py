"""From a LiDAR's messages to scans whose points each have their time."""
