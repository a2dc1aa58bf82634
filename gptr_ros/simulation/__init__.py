"""Simulated recordings. Motions and ray casting share no code with the trajectory model."""
