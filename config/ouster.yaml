# An Ouster with its built-in IMU. The driver publishes the mount on /tf_static.
/**:
  ros__parameters:
    lidar:
      time_field: t
      time_unit: ns
      min_range: 0.8
      max_range: 200.0
