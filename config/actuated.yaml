# A Hokuyo UTM-30LX that spins about its forward axis, as in Alismail, Baker and Browning (ICRA 2014).
/**:
  ros__parameters:
    lidar:
      max_range: 30.0
    actuator:
      axis: [1.0, 0.0, 0.0]
