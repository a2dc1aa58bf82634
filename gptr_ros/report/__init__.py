"""What a run shows of itself: errors against the truth, closing remarks and plots."""
