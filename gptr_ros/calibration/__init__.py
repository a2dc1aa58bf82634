"""Camera–IMU calibration: the batch form of the estimator."""
