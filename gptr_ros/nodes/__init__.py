"""The ROS 2 nodes: thin shells around the estimator. Only this folder imports rclpy."""
