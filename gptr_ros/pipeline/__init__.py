"""From topics to a result: select, decode, check, build the sensors and run. Start at pipeline.py."""
