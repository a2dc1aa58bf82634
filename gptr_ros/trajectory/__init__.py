"""The third-order Gaussian process: knots, interpolation, motion prior, covariance and files."""
