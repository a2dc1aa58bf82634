"""`python -m gptr_ros` is the `gptr` command."""

from gptr_ros.cli.main import main

if __name__ == "__main__":
    main()
