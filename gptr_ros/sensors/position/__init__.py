"""Positions in an outside frame: from a total station, USBL or a UWB system's own solver."""
