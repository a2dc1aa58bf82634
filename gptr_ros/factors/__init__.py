"""One file a residual."""
