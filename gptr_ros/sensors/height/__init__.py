"""Heights up to an offset: from a barometer or a depth gauge."""
