"""What every command shares: options, progress, tables, JSON and the handling of mistakes."""

import contextlib
import json
import math
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from qbench.support.progress import Progress

JSON_VERSION = 1
Source = Annotated[str, typer.Argument(metavar="SCENARIO", help="A built-in name, or a TOML or JSON file.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON alone on standard output.")]
Seed = Annotated[int, typer.Option(min=0, max=2**63 - 1, metavar="N", help="Seed for everything random.")]
Seconds = Annotated[float | None, typer.Option(help="Train PPO for this long (60 by default).")]
Steps = Annotated[int | None, typer.Option(help="Train PPO for this many steps instead, reproducibly.")]
Episodes = Annotated[int | None, typer.Option(min=2, metavar="N", help="Episodes per simulation.")]
Plot = Annotated[Path | None, typer.Option(metavar="F.png", help="Also write a plot: .png, .svg or .pdf.")]
Report = Annotated[Path | None, typer.Option(metavar="F.html", help="Also write a self-contained page.")]


@contextlib.contextmanager
def working(resumable: bool = False) -> Iterator[Progress]:
    """Show progress on a terminal, and turn a user's mistake into one message and exit status 2."""
    from rich import progress as bars
    from rich.console import Console

    from qenv.support.errors import InputError, MissingExtraError, printable
    from qenv.support.jit import on_first_compile

    columns = (bars.TextColumn("{task.description}", markup=False), bars.BarColumn(), bars.TaskProgressColumn())
    live = bars.Progress(
        *columns, bars.TimeElapsedColumn(), console=Console(stderr=True), transient=True,
        redirect_stdout=False, disable=not sys.stderr.isatty(),
    )  # fmt: skip
    task = live.add_task("Working", total=None)

    def show(what: str, share: float | None) -> None:
        live.tasks[0].total = None if share is None else 1
        live.update(task, description=printable(what), completed=share or 0)

    def compiling() -> None:
        print("Compiling kernels. This takes up to half a minute, and happens only once.", file=sys.stderr)

    try:
        with contextlib.nullcontext() if live.disable else live, on_first_compile(compiling), _plain_warnings():
            yield show
    except BrokenPipeError:
        raise
    except (InputError, MissingExtraError, OSError, MemoryError) as error:
        message = "there is not enough memory for this" if isinstance(error, MemoryError) else str(error)
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}"
        print(f"Error: {printable(message)}", file=sys.stderr)
        raise typer.Exit(2) from None
    except KeyboardInterrupt:
        print("Interrupted." + " Run the same command to continue." * resumable, file=sys.stderr)
        raise typer.Exit(130) from None


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each of our own warnings once, as a sentence with no source line."""
    from qenv.support.errors import ResultWarning, printable

    usual, said = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, ResultWarning):
            usual(message, category, *place, **more)
        elif str(message) not in said:
            said.add(str(message))
            print(f"Warning: {printable(message)}", file=sys.stderr)

    with warnings.catch_warnings(action="always", category=ResultWarning):
        warnings.showwarning = show
        yield


def check_output(path: Path | None, *inputs: str | Path, folder: bool = False) -> None:
    """Refuse a path that cannot be written, or that is an input, before any long work begins."""
    from qenv import InputError

    if path is None:
        return
    if path.exists() and path.is_dir() != folder:
        raise InputError(
            f"{path} is a {'file' if folder else 'folder'}; give the name of a {'folder' if folder else 'file'}"
        )
    if any(path.exists() and os.path.exists(source) and path.samefile(source) for source in inputs):
        raise InputError(f"{path} is also an input, and writing would destroy it; give another name")
    parent = next(place for place in path.absolute().parents if place.exists())
    if not path.is_dir() and not (parent.is_dir() and os.access(parent, os.W_OK)):
        raise InputError(f"cannot write {path}: {parent} is not a writable folder")


def check_plot(path: Path | None, *inputs: str | Path) -> None:
    if path:
        from qbench.views.plotting import image_format

        image_format(path)
        check_output(path, *inputs)


def assignments(option: str, items: Sequence[str] | None, default_key: str | None = None) -> dict[str, str]:
    """The NAME=VALUE pairs of a repeated option."""
    from qenv import InputError

    pairs = {}
    for item in items or ():
        key, equals, value = item.rpartition("=")
        if not equals and default_key is None:
            raise InputError(f"{option} {item!r}: must be NAME=VALUE")
        pairs[key if equals else str(default_key)] = value
    return pairs


def as_number(text: str) -> float | str:
    """Text that is no number is passed on, for the check that it meets next to word the refusal."""
    try:
        return float(text)
    except ValueError:
        return text


def say(*lines: str) -> None:
    """Print paragraphs as plain text, wrapped on a terminal."""
    import shutil
    import textwrap

    from qenv.support.errors import printable

    for text in map(printable, lines):
        width = min(shutil.get_terminal_size().columns, 100)
        print(
            textwrap.fill(text, width, break_on_hyphens=False, break_long_words=False) if sys.stdout.isatty() else text
        )


def show_table(header: Sequence[str], rows: Sequence[Sequence[object]], left: Sequence[int] = (0,)) -> None:
    """Print a table between blank lines. Nothing is cut to fit, and no cell is read as markup."""
    from rich.cells import cell_len

    from qenv.support.errors import printable

    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print()
    for row in cells:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        print("  ".join(c + gaps[i] if i in left else gaps[i] + c for i, c in enumerate(row)).rstrip())
    print()


def show_json(document: dict[str, Any]) -> None:
    print(json.dumps(_plain({"format_version": JSON_VERSION} | document), indent=2, allow_nan=False))


def _plain(value: Any) -> Any:
    """JSON has neither arrays from NumPy nor infinities; the latter become null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
