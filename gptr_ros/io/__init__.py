"""Message bytes to arrays, recordings, and the files that a run reads and writes."""
