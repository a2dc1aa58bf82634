"""The voxel map of planes, the thinning of points, and fixes among anchors."""
