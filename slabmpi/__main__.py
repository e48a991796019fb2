"""`python -m slabmpi` is the `slabmpi` script."""

import sys

from slabmpi.cli import main

if __name__ == "__main__":
    sys.exit(main())
