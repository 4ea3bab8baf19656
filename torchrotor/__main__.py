"""`python -m torchrotor`."""

import sys

from torchrotor.app.cli import main

sys.exit(main())
