"""The two inputs that can be fed again from their start: a recording, and a program's arrays."""
