"""Continuous ICP (Alismail, Baker and Browning, 2014), and the open-loop SLAM built on it."""
