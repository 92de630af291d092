"""``python -m seqmixed``."""

import sys

from seqmixed.cli import main

sys.exit(main())
