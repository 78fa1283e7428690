"""`python -m pyro_idnet.cli` is the same as `idnet`."""

import sys

from . import main

sys.exit(main())
