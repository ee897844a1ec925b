"""A log that has been read, as plain JSON for an environment's spec. It holds what a replay needs of it.

Tables are Parquet in Base64. That keeps every value and type, and Gymnasium, which deep-copies specs, does not copy
a string.
"""

import base64
import io
from collections.abc import Mapping
from typing import Any

import pandas as pd

from qbench.logs.ledger import Ledger
from qbench.logs.log import ClassColumn, Log
from qbench.logs.options import Options
from qenv import InputError
from qenv.support.validation import check_version

_FORMAT_VERSION = 1


def pack(log: Log) -> dict[str, Any]:
    return {
        "format_version": _FORMAT_VERSION,
        "jobs": _text(log.jobs),
        "columns": dict(log.columns),
        "calendar": bool(log.calendar),
        "class_columns": [_pack_column(column) for column in log.class_columns],
    }


def is_packed(source: object) -> bool:
    return isinstance(source, Mapping) and "format_version" in source


def unpack(packed: Mapping[str, Any]) -> Log:
    check_version(packed["format_version"], _FORMAT_VERSION)
    try:
        return Log(
            jobs=_table(packed["jobs"]),
            kind="DataFrame",
            columns=dict(packed["columns"]),
            ledger=Ledger(),
            servers=None,
            calendar=packed["calendar"],
            notes=[],
            path=None,
            options=Options(),
            class_columns=tuple(map(_unpack_column, packed["class_columns"])),
        )
    except (KeyError, TypeError, ValueError, OSError) as error:
        raise InputError(f"log: this is not a log from an environment's spec, or it is damaged ({error})") from None


def _pack_column(column: ClassColumn) -> dict[str, Any]:
    table = column.labels.to_frame("labels")
    if column.numbers is not None:
        table["numbers"] = column.numbers
    return {"name": column.name, "is_time": column.is_time, "table": _text(table)}


def _unpack_column(packed: Mapping[str, Any]) -> ClassColumn:
    table = _table(packed["table"])
    return ClassColumn(packed["name"], table["labels"], table.get("numbers"), packed["is_time"])


def _text(table: pd.DataFrame) -> str:
    table = table.copy(deep=False)
    table.attrs = {}  # The user's, which Parquet would have to write as JSON.
    return base64.b64encode(table.to_parquet()).decode()


def _table(text: str) -> pd.DataFrame:
    return pd.read_parquet(io.BytesIO(base64.b64decode(text)))
