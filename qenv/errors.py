"""The errors that bad input raises, and helpers that word them."""

import difflib
import reprlib
from collections.abc import Iterable


class InputError(ValueError):
    """Something that the caller supplied is wrong. The message names it and says what is allowed."""


class InfeasibleActionError(InputError):
    """An allocation breaks ``busy <= a <= jobs`` or uses more than the capacity."""


class TooLargeError(InputError):
    """A request lies past a stated limit, or would not fit in memory."""


class ResultWarning(UserWarning):
    """A result was produced, and there is a reason to doubt it. The message gives the reason."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""

    def __init__(self, purpose: str, extra: str) -> None:
        super().__init__(
            f'{purpose} needs the "{extra}" extra: run  pip install ".[{extra}]"  in your clone of resource-queue'
        )


_REPR = reprlib.Repr()
_REPR.maxstring = _REPR.maxother = 80
_REPR.maxlist = _REPR.maxtuple = 12


def shown(value: object) -> str:
    """A short, printable spelling of any value, for messages."""
    try:
        return _REPR.repr(value)
    except ValueError:  # Python refuses to print integers with thousands of digits.
        return "a number with thousands of digits"


def printable(text: object) -> str:
    """Text with its control characters spelled out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def choices(word: object, allowed: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest allowed one, then all of them."""
    allowed = list(allowed)
    near = difflib.get_close_matches(str(word)[:200].lower(), allowed, n=1)
    hint = f"Did you mean {near[0]!r}? " if near else ""
    return f"{hint}Allowed: {', '.join(map(printable, allowed))}"
