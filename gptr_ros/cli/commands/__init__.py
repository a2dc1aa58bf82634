"""The commands' options. Each imports its work only when called, so that `gptr --help` is quick."""
