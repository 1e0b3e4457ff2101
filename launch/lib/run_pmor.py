"""Run pmor. Unlike `python -m`, a script keeps the caller's directory off the import path."""

import sys

from pmor_parallel.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
