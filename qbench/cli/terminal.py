"""What every command shares: progress, output, and the handling of mistakes."""

import contextlib
import json
import shutil
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from qbench.cli import interrupts
from qbench.support.progress import Progress

if TYPE_CHECKING:
    from qbench.api.result import Result
    from qbench.views.text import Block

_LINE_SECONDS = 30


@contextlib.contextmanager
def working(resumable: bool = False) -> Iterator[Progress]:
    """Show progress, and turn a user's mistake into one message and exit status 2."""
    try:
        from qenv.support.diagnostics import collect
        from qenv.support.jit import on_first_compile

        # What a user's own policy prints must not land in the JSON.
        with (
            _mistakes_in_words(),
            _progress_bar() as show,
            on_first_compile(_compiling),
            collect(on_warning=_warn),
            contextlib.redirect_stdout(sys.stderr),
        ):
            yield show
    except KeyboardInterrupt:
        print(
            "Interrupted. Run the same command to continue." if resumable else "Interrupted.",
            file=sys.stderr,
            flush=True,
        )
        interrupts.announced.set()
        raise typer.Exit(130) from None


def _compiling() -> None:
    print("Compiling kernels. This takes up to a minute, once for each new kind of call.", file=sys.stderr)


def _progress_lines() -> Progress:
    """For a log file: a line now and then, and none for quick work."""
    from qenv.support.errors import printable

    shown = time.monotonic()

    def show(what: str, share: float | None) -> None:
        nonlocal shown
        if time.monotonic() - shown > _LINE_SECONDS:
            shown = time.monotonic()
            print(printable(what) + ("" if share is None else f": {share:.0%}"), file=sys.stderr, flush=True)

    return show


@contextlib.contextmanager
def _progress_bar() -> Iterator[Progress]:
    if not sys.stderr.isatty():
        yield _progress_lines()
        return
    from rich import progress as bars
    from rich.console import Console

    from qenv.support.errors import printable

    with bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as live:
        task = live.add_task("Working", total=None)

        def show(what: str, share: float | None) -> None:
            live.tasks[0].total = None if share is None else 1
            live.update(task, description=printable(what), completed=share or 0)

        yield show


@contextlib.contextmanager
def _mistakes_in_words() -> Iterator[None]:
    from qenv.support.errors import InputError, MissingExtraError, printable

    try:
        yield
    except BrokenPipeError:
        raise
    except (InputError, MissingExtraError, OSError, MemoryError) as error:
        message = "there is not enough memory for this" if isinstance(error, MemoryError) else str(error)
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}"
        lines = [f"Error: {message}", *getattr(error, "trace", "").splitlines()]
        print(*map(printable, lines), sep="\n", file=sys.stderr)
        raise typer.Exit(2) from None


def _warn(message: str) -> None:
    from qenv.support.errors import printable

    print(f"Warning: {printable(message)}", file=sys.stderr)


def show(*blocks: "Block") -> None:
    """Print paragraphs and tables as plain text, wrapped on a terminal."""
    from qbench.views.text import as_text

    print(as_text(blocks, min(shutil.get_terminal_size().columns, 100) if sys.stdout.isatty() else None))


def show_json(document: dict[str, Any]) -> None:
    from qbench.views.text import as_json

    print(json.dumps(as_json(document), indent=2, allow_nan=False))


def show_result(result: "Result", as_json: bool, *written: Path | None) -> None:
    if as_json:
        show_json(result.to_dict())
    else:
        show(*result.blocks(), *(f"Wrote {path}" for path in written if path))
