# The UTIL data set's quadrotor (Zhao, Goudar, Qiao and Schoellig, IJRR 2024): TDoA or two-way ranging.
/**:
  ros__parameters:
    trajectory:
      knot_spacing: 0.1
    window:
      lag: 0.2
      update_period: 0.39  # the IMU carries live odometry in between
    imu:
      accel_unit: g
      gyro_unit: deg/s
      gyro_bias: 0.005  # the firmware takes most of it out
    uwb:
      tags: [-0.01245, 0.00127, 0.0908]
      range_offset: -0.25
