"""`python -m jaxsk`."""

import sys

from jaxsk.cli import run

sys.exit(run())
