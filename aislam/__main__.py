"""`python -m aislam`, which is also what `torchrun -m aislam` starts."""

import sys

from .cli import main

sys.exit(main())
