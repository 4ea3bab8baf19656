"""Putting off Ctrl-C and SIGTERM until the work can be saved."""

import signal
import threading
from types import FrameType
from typing import Any, Self

from torchrotor.support.errors import ComputationError


class Interrupts:
    """Inside a `with` block, the first signal only sets `received`. A second Ctrl-C stops at once."""

    def __init__(self) -> None:
        self.received = 0
        self._handlers: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():  # no other thread may set a handler
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._handlers[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())

    def _note(self, number: int, _: FrameType | None) -> None:
        if self.received == number == signal.SIGINT:
            raise KeyboardInterrupt
        self.received = number


def interruption(number: int, what: str, kept: str) -> BaseException:
    """The exception to raise, once the work is saved, for the signal with this number."""
    if number == signal.SIGINT:
        return KeyboardInterrupt(f"{what}.{kept}")
    return ComputationError(f"{what}. It was sent SIGTERM.{kept}")
