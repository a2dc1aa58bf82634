# The MCD data set (Nguyen et al., CVPR 2024): an Ouster, a Livox Mid-70 and a VectorNav, which is the body.
# The mounts here are rough and for the VectorNav. The rig's calibration file overrules them.
/**:
  ros__parameters:
    rig:
      prefer: /os_cloud_node/points,/vn100/imu,/vn200/imu
    lidar:
      min_range: 1.5  # the vehicle, or whoever carries the rig
      refine_mount: true
    lidars:
      os_cloud_node_points:
        time_offset: -0.1  # stamped at the end of a scan, with point times from its start
        mount: [-0.055, -0.022, -0.019, 180.0, 0.0, 0.0]  # between SLICT's for the two rigs
      livox_lidar:
        mount: [0.005, -0.005, 0.037, 180.0, 0.0, 0.0]
