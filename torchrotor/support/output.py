"""Text for any terminal, pipe or log file, whatever its encoding."""

import codecs
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_SPELT = "torchrotor.spelt"
_SIGNS = {"±": "+/-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "≈": "~", "−": "-", "–": "-", "‖": "||", "⟨": "<"}
_SIGNS |= {
    "⟩": ">",
    "√": "sqrt",
    "∞": "inf",
    "²": "^2",
    "→": "->",
    "∇": "grad",
    "\N{COMBINING CIRCUMFLEX ACCENT}": "hat",
}


def printable(text: str) -> str:
    """The text, with what standard output cannot encode spelt out: τ becomes tau."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _SPELT).decode(encoding)


def with_warning(text: str, warning: str | None) -> str:
    """The `repr` of a result, which never hides a doubt."""
    return printable(f"{text}\nwarning: {warning}" if warning else text)


@contextmanager
def spelling_out() -> Iterator[None]:
    """A block in which both standard streams do the same for all that is printed."""
    streams: list[Any] = [stream for stream in (sys.stdout, sys.stderr) if hasattr(stream, "reconfigure")]
    before = [stream.errors for stream in streams]
    for stream in streams:
        stream.reconfigure(errors=_SPELT)
    try:
        yield
    finally:
        for stream, errors in zip(streams, before, strict=True):
            with suppress(OSError, ValueError):
                stream.reconfigure(errors=errors)


class Remarks:
    """Standard error, for progress. A full disk, a closed pipe or the lack of a console loses the text and no more."""

    def __init__(self) -> None:
        self.stream = sys.stderr
        self.encoding = getattr(self.stream, "encoding", None) or "utf-8"

    def write(self, text: str) -> None:
        with suppress(OSError, ValueError, AttributeError):
            self.stream.write(text.encode(self.encoding, _SPELT).decode(self.encoding))
            self.stream.flush()

    def flush(self) -> None:
        """Each `write` does."""

    def fileno(self) -> int:
        return self.stream.fileno()

    def isatty(self) -> bool:
        with suppress(OSError, ValueError, AttributeError):
            return self.stream.isatty()
        return False


def say(line: str) -> None:
    Remarks().write(f"{line}\n")


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    if character in _SIGNS:
        return _SIGNS[character]
    name = unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split()
    if len(name) == 4 and name[0] == "GREEK":
        return name[3].lower() if name[1] == "SMALL" else name[3].title()
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore")
    return (plain or character.encode("ascii", "backslashreplace")).decode()


codecs.register_error(_SPELT, _spell)
