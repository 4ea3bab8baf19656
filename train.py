"""Train a wavefunction: the same as `torchrotor train`."""

import sys

from torchrotor.app.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
