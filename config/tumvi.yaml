# The TUM-VI data set (Schubert et al., IROS 2018). Give its calibration beside this: Basalt's or Kalibr's.
/**:
  ros__parameters:
    rig:
      prefer: /imu0,/cam0/image_raw,/cam1/image_raw
