"""`python -m parspm`."""

import sys

from parspm.cli import main

sys.exit(main())
