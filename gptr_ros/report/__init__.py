"""What a run says about itself: errors, the summary and the plots."""
