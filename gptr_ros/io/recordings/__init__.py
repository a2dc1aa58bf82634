"""Containers of messages: bags, folders and CSV, and their playback."""
