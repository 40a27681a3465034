"""`python -m mse` is the `tuna-mse` command, for where scripts are not on the PATH."""

import sys

from mse.command import main

sys.exit(main())
