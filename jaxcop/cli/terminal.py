"""Write to the terminal, and hear its Ctrl-C.

Text may quote the user's table, so it must not act as a control code.
"""

import signal
import sys
import threading
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, TextIO

from jaxcop.data.columns.advice import Guess

# Long enough for the code that dropped an interrupt to have returned.
_REPEAT_AFTER_SECONDS = 0.05
# Control codes, lone surrogates, and the separators of lines and paragraphs.
_CONTROL_CATEGORIES = {"Cc", "Cs", "Zl", "Zp"}
# The marks that change the direction of all the text after them.
_REORDERING_CLASSES = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def print_text(*paragraphs: object) -> None:
    """Print the paragraphs on standard output, with an empty line between them."""
    _write("\n\n".join(map(str, paragraphs)), sys.stdout)


def tell(kind: Literal["Note", "Warning", "Error"], message: object) -> None:
    """Print a message on standard error."""
    _write(f"{kind}: {message}", sys.stderr)


def warn_of_repeat(flag: str) -> None:
    tell(
        "Warning",
        f"{flag} was given more than once, and only the last counts. "
        "Where a flag takes a list, give all its items at once, with commas.",
    )


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print warnings without their place in the source, which means nothing to a command's user."""

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        tell("Note" if issubclass(category, Guess) else "Warning", message)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def reliable_interrupts() -> Iterator[None]:
    """Repeat a Ctrl-C that arrives in a finaliser, or in JAX's hook on the garbage collector.

    No exception can leave those, so Python would print a traceback and carry on.
    """
    usual = sys.unraisablehook

    def repeat(dropped: "sys.UnraisableHookArgs") -> None:
        if not issubclass(dropped.exc_type, KeyboardInterrupt):
            usual(dropped)
            return
        threading.Timer(_REPEAT_AFTER_SECONDS, signal.raise_signal, [signal.SIGINT]).start()

    sys.unraisablehook = repeat
    try:
        yield
    finally:
        sys.unraisablehook = usual


def _write(text: str, stream: TextIO) -> None:
    """Escape control characters, and those that the stream's encoding lacks."""
    visible = "".join(map(_escape_control, text))
    encoding = stream.encoding or "utf-8"
    print(visible.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def _escape_control(character: str) -> str:
    """Joiners and unusual spaces stay, since words are spelled with them and advice gets pasted back."""
    controls = unicodedata.category(character) in _CONTROL_CATEGORIES and character != "\n"
    reorders = unicodedata.bidirectional(character) in _REORDERING_CLASSES
    return repr(character).strip("'") if controls or reorders else character
