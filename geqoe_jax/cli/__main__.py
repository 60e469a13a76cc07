"""`python -m geqoe_jax.cli`."""

import sys

from geqoe_jax.cli import main

sys.exit(main())
