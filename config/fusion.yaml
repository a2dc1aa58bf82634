# Any mix of sensors. Give the anchors and the cameras' calibration beside it.
/**:
  ros__parameters:
    camera:
      most_landmarks: 50  # leaves time for a LiDAR
