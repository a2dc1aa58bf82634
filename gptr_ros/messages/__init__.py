"""ROS messages as bytes and arrays, topics, streams and TF. Nothing here knows a sensor."""
