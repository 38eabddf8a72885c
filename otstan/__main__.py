"""`python -m otstan`."""

import sys

from otstan.cli import main

if __name__ == "__main__":
    sys.exit(main())
