"""Trains into argv[1] in forked children, each of which is killed, until one finishes. Prints how each ended.

Forking spares each child the imports. The kills come after random delays, and inside writes.
"""

import os
import random
import signal
import sys
import threading
from pathlib import Path

from torchrotor.app.cli import main

CONFIG = Path(__file__).parents[2] / "configs/star4.yaml"
OPTIONS = ["--trainer.max_steps=200", "--trainer.checkpoint_every=7", "--trainer.final_samples=6000", "--quiet"]
SMALL = ["--sampler.num_samples=100", "--trainer.log_every=1"]


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def die_in_write(number):
    """With half of the file on disk."""
    calls = iter(range(1, 10**6))
    os.fsync = lambda file: next(calls) == number and (os.ftruncate(file, os.fstat(file).st_size // 2), die())


def die_soon_after_the_first_write(delay):
    timers = [threading.Timer(delay, die)]
    os.fsync = lambda _: timers and timers.pop().start()


if __name__ == "__main__":
    out, chance = Path(sys.argv[1]), random.Random(0)
    main(["train", str(CONFIG), "--out", str(out / "whole"), *OPTIONS, *SMALL])
    for attempt in range(13):
        sys.stdout.flush()
        number, delay = 2 + attempt % 3, chance.uniform(0.05, 0.3)
        if not (child := os.fork()):
            if attempt < 12:
                die_soon_after_the_first_write(delay) if attempt % 2 else die_in_write(number)
            start = (
                ["--resume", str(out / "killed")] if attempt else [str(CONFIG), "--out", str(out / "killed"), *SMALL]
            )
            os._exit(main(["train", *start, *OPTIONS]))
        print("status", os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
