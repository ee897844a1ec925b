"""Finished cells on disk: one JSON line each, appended and flushed as they end."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path

import filelock

from qbench.studies.sweep.cells import Row
from qenv import InputError
from qenv.support.validation import at, check_version

FORMAT_VERSION = 1
NAME = "cells.jsonl"


class Journal:
    """``rows`` maps a cell's key to its latest result, including cells of earlier plans."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.rows: dict[str, Row] = {}
        self._torn = False
        with open(path, "a+b") as file:
            file.seek(0)
            for line in file:
                self._torn = not line.endswith(b"\n")
                try:
                    row = json.loads(line)
                    found = row.pop("format_version")
                except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
                    continue  # Cut short by a kill or a full disk. That cell simply runs again.
                at(f"{path}: ", lambda value: check_version(value, FORMAT_VERSION), found)
                self.rows[str(row.pop("key", ""))] = row

    def add(self, key: str, row: Row) -> None:
        line = json.dumps({"format_version": FORMAT_VERSION, "key": key, **row})
        try:
            with open(self._path, "a", encoding="utf-8", newline="") as file:
                file.write(f"\n{line}\n" if self._torn else f"{line}\n")
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._path)) from None
        self.rows[key], self._torn = row, False


@contextlib.contextmanager
def open_journal(folder: Path) -> Iterator[Journal]:
    """One sweep at a time. The system releases the lock when its holder dies."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"another sweep is writing to {folder}. Wait for it, or choose another --out") from None
    with lock:
        yield Journal(folder / NAME)
