"""`python -m chibhs`."""

import sys

from chibhs.cli import main

if __name__ == "__main__":
    sys.exit(main())
