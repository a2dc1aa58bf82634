# Livox Mid-360 with its built-in IMU. The driver gives both one frame, so TF cannot supply the mount.
/**:
  ros__parameters:
    lidar:
      mount: [-0.011, -0.02329, 0.04412, 0.0, 0.0, 0.0]  # as in FAST-LIO's configuration
      max_range: 70.0
