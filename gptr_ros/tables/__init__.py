"""Text tables, YAML and point files, however they were saved. Nothing here knows a sensor."""
