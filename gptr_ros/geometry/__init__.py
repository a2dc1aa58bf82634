"""SO(3) and SE(3) with their derivatives."""
