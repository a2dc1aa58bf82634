# Livox Avia with its built-in IMU.
/**:
  ros__parameters:
    lidar:
      mount: [0.04165, 0.02326, -0.0284, 0.0, 0.0, 0.0]  # as in FAST-LIO's configuration
      min_range: 1.0
      max_range: 300.0
