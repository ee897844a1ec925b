"""From a file's bytes to UTF-8, within the limits on size."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path
from typing import Any

from qbench.logs.options import Options
from qenv import InputError, TooLargeError
from qenv.support import limits
from qenv.support.errors import quoted
from qenv.support.files import marked_encoding, read_bytes

GUESSED_ENCODING = "What is not UTF-8 in the file was read as Windows-1252. If names look wrong, give --encoding."
_NOT_TEXT = "this is not text, Excel or Parquet. Of compressed files, only gzip is read"


def require_size(size: int, what: object = "it") -> None:
    if size > limits.LOG_BYTES:
        raise TooLargeError(
            f"{what} is larger than the limit of {limits.LOG_BYTES // 2**20} MiB after decompression. "
            "Export fewer columns or a shorter span"
        )


def require_rows(rows: int) -> None:
    if rows > limits.LOG_ROWS:
        raise TooLargeError(f"it has more than the limit of {limits.LOG_ROWS:,} rows. Export a shorter span")


def unpacked(path: Path) -> bytes:
    require_size(path.stat().st_size, path)
    data = read_bytes(path, limits.LOG_BYTES)
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        with gzip.open(io.BytesIO(data)) as stream:  # Measured before any of it is kept.
            while stream.read(2**22):
                require_size(stream.tell(), path)
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file: {error}") from None


def _as_cp1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("qbench.cp1252", _as_cp1252)


def as_utf8(data: bytes, options: Options) -> tuple[bytes, list[str]]:
    encoding = options.encoding or marked_encoding(data)
    notes = []
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(
            f"--encoding {quoted(encoding)} is unknown; examples are utf-8, cp1252 and shift-jis"
        ) from None
    except UnicodeDecodeError as error:
        if options.encoding:
            raise InputError(
                f"byte {error.start} is not valid {encoding}. Name the right one with --encoding"
            ) from None
        if encoding != "utf-8":
            raise InputError(f"{_NOT_TEXT}. If it is text, name its encoding with --encoding") from None
        text = data.decode(errors="qbench.cp1252")
        notes = [GUESSED_ENCODING]
    if len(re.findall("[\0\2-\b]", text[:4096])) > len(text[:4096]) / 16:  # \1 can be a delimiter.
        raise InputError(_NOT_TEXT)
    text = text.replace("\0", "")  # Fixed-width exports pad with it.
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n").encode(), notes
