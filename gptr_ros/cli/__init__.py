"""The `gptr` command: a thin shell. Each command imports its work only when it runs."""
