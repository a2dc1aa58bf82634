"""The `Sensor` interface, and a folder for each kind of sensor."""
