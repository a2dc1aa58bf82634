"""UWB ranges and TDoAs to fixed anchors. Start at front_end.py."""
