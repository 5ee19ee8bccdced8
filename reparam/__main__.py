"""`python -m reparam`."""

import sys

from reparam.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
