"""Refusing a path before any long work begins."""

import os
from pathlib import Path

from qenv.support.errors import InputError


def check_output(path: Path | None, *inputs: str | Path | None, folder: bool = False) -> None:
    """Refuse a path that cannot be written, or that is an input."""
    if path is None:
        return
    if path.exists() and path.is_dir() != folder:
        found, wanted = ("file", "folder") if folder else ("folder", "file")
        raise InputError(f"{path} is a {found}; give the name of a {wanted}")
    if path.exists() and any(source and os.path.exists(source) and path.samefile(source) for source in inputs):
        raise InputError(f"{path} is also an input, and writing would destroy it; give another name")
    parent = next(place for place in path.absolute().parents if place.exists())
    if not path.is_dir() and not (parent.is_dir() and os.access(parent, os.W_OK)):
        raise InputError(f"cannot write {path}: {parent} is not a writable folder")


def image_format(path: Path) -> str:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"the plot's file {path} must end in .png, .svg or .pdf")
    return path.suffix[1:].lower()


def check_plot(path: Path | None, *inputs: str | Path | None) -> None:
    if path:
        image_format(path)
        check_output(path, *inputs)
