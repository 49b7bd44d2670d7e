"""`python -m mfot_lightning` is the `mfot` command."""

import sys

from mfot_lightning.cli import main

if __name__ == "__main__":
    sys.exit(main())
