"""Each message type's bytes to arrays and back, and the streams that decode a topic."""
