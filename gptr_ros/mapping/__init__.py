"""Maps of LiDAR points: voxels of planes, prior maps, and the search for a place in one."""
