"""The standard message types that several folders name."""

IMU = "sensor_msgs/msg/Imu"
NAV_SAT_FIX = "sensor_msgs/msg/NavSatFix"
POINT_STAMPED = "geometry_msgs/msg/PointStamped"
TWISTS = "geometry_msgs/msg/TwistStamped", "geometry_msgs/msg/TwistWithCovarianceStamped"
FLUID_PRESSURE = "sensor_msgs/msg/FluidPressure"
