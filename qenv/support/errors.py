"""The errors that bad input raises, and helpers that word them."""

import difflib
import re
import reprlib
from collections.abc import Iterable


class InputError(ValueError):
    """Something that the caller supplied is wrong. The message names it and says what is allowed."""


class InfeasibleActionError(InputError):
    """An allocation breaks ``busy <= a <= jobs`` or uses more than the capacity."""


class TooLargeError(InputError):
    """A request lies past a stated limit, or would not fit in memory."""


class UnstableError(InputError):
    """There is no long-run cost, because a queue grows without end."""


class ResultWarning(UserWarning):
    """A result was produced, and there is a reason to doubt it. The message gives the reason."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""

    def __init__(self, purpose: str, extra: str) -> None:
        super().__init__(
            f'{purpose} needs the "{extra}" extra: run  pip install ".[{extra}]"  in your clone of resource-queue'
        )


# Not `str.isprintable`, which also rejects joiners, wide spaces and whatever is newer than Python's tables.
_UNSAFE = re.compile(
    r"[\x00-\x1f\x7f-\x9f"  # controls
    r"\u2028\u2029"  # line and paragraph separators
    r"\u202a-\u202e\u2066-\u2069"  # embeddings, overrides and isolates, which reorder the text after them
    r"\ud800-\udfff\ufffe\uffff]"  # what UTF-8 or XML cannot hold
)


class _Repr(reprlib.Repr):
    def repr_str(self, x: str, level: int) -> str:
        if len(x) > self.maxstring:
            kept = (self.maxstring - 5) // 2
            x = f"{x[:kept]}...{x[-kept:]}"
        return quoted(x)


_REPR = _Repr()
_REPR.maxstring = _REPR.maxother = 80
_REPR.maxlist = _REPR.maxtuple = 12


def shown(value: object) -> str:
    """A short, printable spelling of any value, for messages."""
    try:
        return _REPR.repr(value)
    except ValueError:  # Python refuses to print integers with thousands of digits.
        return "a number with thousands of digits"


def printable(text: object) -> str:
    """Text that cannot steer a terminal or break a page: the characters that could are spelled out."""
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), str(text))


def quoted(text: object) -> str:
    """A name in quotes, as ``repr`` writes it, but with no more escapes than `printable` needs."""
    text = str(text)
    quote = '"' if "'" in text and '"' not in text else "'"
    return quote + printable(text.replace("\\", "\\\\").replace(quote, "\\" + quote)) + quote


def choices(word: object, allowed: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest allowed one, then all of them."""
    allowed = list(allowed)
    near = difflib.get_close_matches(str(word)[:200].lower(), allowed, n=1)
    hint = f"Did you mean {quoted(near[0])}? " if near else ""
    return f"{hint}Allowed: {', '.join(map(printable, allowed))}"
