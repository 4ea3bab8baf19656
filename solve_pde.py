"""Solve for the exact levels: the same as `torchrotor solve`."""

import sys

from torchrotor.app.cli import main

if __name__ == "__main__":
    sys.exit(main(["solve", *sys.argv[1:]]))
