"""`python -m hybridfe`."""

import sys

from hybridfe.cli import main

sys.exit(main())
