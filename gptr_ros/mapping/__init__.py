"""The voxel map of planes, and the thinning of points."""
