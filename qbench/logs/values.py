"""From cells as people write them to numbers, durations and times.

Each parser takes stripped text in which blanks are "", and gives floats with NaN for what it cannot read.
"""

import warnings
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from qbench.logs.cells import CLOCK_SHAPE, PACKED_DATE, TEXT
from qbench.logs.names import key, unit_in
from qbench.logs.options import Options
from qenv import InputError
from qenv.support.errors import quoted
from qenv.support.units import DAY, HOUR, SECONDS

_GROUPING = "' \u00a0\u202f"  # As characters: pandas may use Arrow's engine or Python's, whose escapes differ.
_NUMBER = rf"[+-]?(\d[\d.,{_GROUPING}]*|[.,]\d+)([eE][+-]?\d+)?"
_DAY_OR_MONTH = r"^(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d{2})\b,?"
_ZONE = r"(?:\d|M) ?(Z|[+-]\d\d:?\d\d|[+-]\d\d)$"
_400_YEARS = 146_097 * DAY  # The calendar repeats after this long.
_PLAIN_ISO = r"(?:(?:19|20)\d\d-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?)?"
_SERIALS = (25_000, 75_000)  # Spreadsheets count days since 1900. These are 1968 and 2105.
_SERIAL_OF_1970 = 25_569


def _each_once(parse: Callable[[pd.Series], pd.Series], text: pd.Series) -> pd.Series:
    """Most cells of a long column repeat an earlier one."""
    codes, _ = pd.factorize(text)
    return parse(text[~text.duplicated()]).take(codes).set_axis(text.index)


def _example(text: pd.Series) -> str:
    return f"{quoted(text.iloc[0])} in row {text.index[0]} of the column {quoted(text.name)}"


def numbers(text: pd.Series, options: Options, delimiter: str) -> pd.Series:
    valid = text.str.fullmatch(_NUMBER) & ~text.str.contains(r"^\d{1,4}\.\d{1,2}\.\d{1,4}\b")  # The latter is a date.
    digits = text.where(valid, "").str.replace(f"[{_GROUPING}]", "", regex=True)

    def shows_decimal(mark: str, other: str) -> bool:
        proof = rf"[{mark}](\d{{1,2}}|\d{{4,}})$|(^[+-]?0?|\d{{4}})[{mark}]|[{other}]\d{{3}}[.,]|[{mark}]\d*[eE]"
        return bool(digits.str.contains(proof.replace("(", "(?:")).any())

    decimal = options.decimal
    marked = digits[digits.str.contains("[.,]")]
    if decimal is None and len(marked):
        comma, point = shows_decimal(",", "."), shows_decimal(".", ",")
        if comma == point and (delimiter == ";" or marked.str.contains(",").any()):
            raise InputError(
                f"cannot tell the decimal mark from the thousands mark in {_example(marked)}. "
                "Give --decimal point or --decimal comma"
            )
        decimal = "comma" if comma else "point"
    thousands = "." if decimal == "comma" else ","
    plain = digits.str.replace(thousands, "").str.replace(",", ".")
    values = plain.where(plain.str.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")).astype("float64[pyarrow]")
    values = pd.Series(values.to_numpy(float, na_value=np.nan), text.index)
    return values.where(values.abs() < 1e20)


def needs(text: pd.Series, options: Options, delimiter: str) -> pd.Series:
    """Numbers, fractions such as 1/2, Slurm's 2K and Kubernetes' 500m."""
    return _each_once(lambda distinct: _needs(distinct, options, delimiter), text)


def _needs(text: pd.Series, options: Options, delimiter: str) -> pd.Series:
    values = numbers(text, options, delimiter)
    for suffix, factor in (("K", 1024), ("m", 1e-3)):
        values = values.fillna(text[text.str.fullmatch(rf"\d{{1,9}}(\.\d+)?{suffix}")].str[:-1].astype(float) * factor)
    fractions = text[text.str.fullmatch(r"\d{1,9} ?/ ?[1-9]\d{0,8}")].str.partition("/")
    return values.fillna(fractions[0].astype(float) / fractions[2].astype(float)) if len(fractions) else values


def duration_unit_of(column: object, options: Options) -> float | None:
    """In seconds, if an option or the column's name gives it."""
    return SECONDS[options.duration_unit.lower()] if options.duration_unit else unit_in(column)


def durations(text: pd.Series, unit: float | None, options: Options, delimiter: str, slurm: bool) -> pd.Series:
    """In seconds. ``unit`` is that of plain numbers."""
    return _each_once(lambda distinct: _durations(distinct, unit, options, delimiter, slurm), text)


def _durations(text: pd.Series, unit: float | None, options: Options, delimiter: str, slurm: bool) -> pd.Series:
    seconds = numbers(text, options, delimiter)
    if unit is None and (seconds > 0).any():
        raise InputError(f"{_example(text[seconds > 0])} has no unit. Give --duration-unit: ms, s, min, h or d")
    seconds *= unit or 1
    rest = text[seconds.isna() & (text != "")].str.replace(",", ".").str.lower()
    if slurm or rest.str.contains(r":|-0\d").any():  # Slurm's days-hours. Elsewhere, 5-10 may be a range.
        rest = rest.str.replace(r"^(\d+-(?:[01]?\d|2[0-3]))$", r"\1:00", regex=True)
        rest = rest.str.replace(r"^(\d+-\d\d?:\d\d)$", r"\1:00", regex=True)
    short = rest.str.fullmatch(r"\d+:\d\d(\.\d+)?")
    if short.any():
        if unit is None and not slurm:
            raise InputError(
                f"{_example(rest[short])} may be hours:minutes or minutes:seconds. Give --duration-unit h or min"
            )
        rest = rest.mask(short, rest + ":00" if (unit or 0) >= HOUR else "0:" + rest)
    clock = r"^(?:(\d+)(?:-| days?\.? ))?(\d+):(\d+):(\d\d(?:\.\d+)?)$"
    timed = rest[rest.str.fullmatch(clock)]
    days, hours, minutes, rest_of_minute = (
        timed.str.replace(clock, f"0\\{i}", regex=True).astype(float) for i in range(1, 5)
    )
    seconds = seconds.fillna(DAY * days + HOUR * hours + 60 * minutes + rest_of_minute)
    worded = rest[seconds[rest.index].isna() & rest.str.contains(r"\d ?[a-z]")]
    worded = worded.mask(worded.str.startswith("p"), worded.str.upper())  # ISO 8601, such as PT90M
    worded = worded.str.replace(r"(\d ?)(hr|min|sec)s\b", r"\1\2", regex=True)
    with warnings.catch_warnings(action="ignore"):
        return seconds.fillna(pd.to_timedelta(worded, errors="coerce").dt.total_seconds())


def times_of_day(text: pd.Series) -> pd.Series:
    """In seconds since midnight."""

    def parse(distinct: pd.Series) -> pd.Series:
        clock = distinct.where(distinct.str.fullmatch(CLOCK_SHAPE), "").str.upper().str.replace(",", ".")
        parts = clock.str.extract(r"^(\d+):(\d+)(?::(\d+(?:\.\d+)?))?").astype(object).astype(float)
        hours = parts[0].mask(clock.str.contains("[AP]"), parts[0] % 12 + 12 * clock.str.contains("P"))
        return (HOUR * hours + 60 * parts[1] + parts[2].fillna(0)).where((parts[0] <= 24) & (parts[1] < 60))

    return _each_once(parse, text)


def serials_as_dates(text: pd.Series) -> pd.Series:
    """For a column that is known to hold dates."""
    days = text[text.str.fullmatch(r"[2-7]\d{4}(?:\.0+)?")].astype(float)
    if days.empty:
        return text
    dates = pd.to_datetime(days - _SERIAL_OF_1970, unit="D").dt.strftime("%Y-%m-%d")
    return text.mask(text.index.isin(days.index), dates.astype(TEXT))


def times(
    columns: Mapping[str, pd.Series], options: Options, delimiter: str, duration_unit: float | None, notes: list[str]
) -> tuple[dict[str, pd.Series], bool]:
    """Seconds on one local clock, and whether that clock counts from 1970. One reading serves all columns."""
    if all(text.str.fullmatch(_PLAIN_ISO).all() for text in columns.values()):  # The usual case needs no rewriting.
        return {role: _parsed_plain(text) for role, text in columns.items()}, True
    counted = {role: numbers(text, options, delimiter) for role, text in columns.items()}
    filled = [role for role, text in columns.items() if (text != "").any()]
    numeric = [role for role in filled if counted[role].notna().sum() > (columns[role] != "").sum() / 2]
    if not numeric or all(text.str.fullmatch(f"(?:{PACKED_DATE})?").all() for text in columns.values()):
        return _dates(columns, options), True
    if numeric != filled:
        raise InputError(
            "some time columns hold numbers and others dates. Choose them with --arrival, --start and --end"
        )
    first = counted[numeric[0]]
    if not options.time_unit and _are_serials(columns[numeric[0]], {role: counted[role] for role in numeric}):
        notes.append(
            "Times are numbers of days, and were read as a spreadsheet's dates. If they are not, give --time-unit."
        )
        days = {role: values.where(values > 0) - _SERIAL_OF_1970 for role, values in counted.items()}
        return {role: (values * DAY).round() for role, values in days.items()}, True
    units = {role: _time_unit(columns[role], counted[role], options, duration_unit, notes) for role in numeric}
    seconds = {role: (values * units.get(role, 1)).where(values != -1) for role, values in counted.items()}
    calendar = bool(first.median() * units[numeric[0]] > 3e8)
    return {role: values.where(values != 0) if calendar else values for role, values in seconds.items()}, calendar


def _are_serials(first: pd.Series, columns: Mapping[str, pd.Series]) -> bool:
    """Seconds can lie in the same range, so it takes fractions or a name that speaks of dates too."""
    days = pd.concat(columns.values())
    days = days[(days > 0) & (days != 2_958_465)]  # That is 9999-12-31.
    says_dates = any(word in key(first.name) for word in ("date", "day", "admi"))
    in_range = len(days) > 0 and days.between(*_SERIALS).mean() > 0.95
    return in_range and unit_in(first.name) is None and (says_dates or bool((days % 1 > 0).any()))


def _time_unit(
    text: pd.Series, values: pd.Series, options: Options, duration_unit: float | None, notes: list[str]
) -> float:
    if options.time_unit:
        return SECONDS[options.time_unit.lower()]
    if unit := unit_in(text.name):
        return unit
    values = values[values > 0]
    for unit in (1, 1e-3, 1e-6, 1e-9):  # Unix time: only one unit puts it between 1990 and 2100.
        if len(values) and (values * unit).between(6.3e8, 4.1e9).mean() > 0.9:
            return unit
    serial = len(values) and values.between(*_SERIALS).all()
    if serial or "date" in key(text.name) or duration_unit not in (None, 1):
        raise InputError(f"{_example(text[text != ''])} has no unit. Give --time-unit: ms, s, min, h or d")
    note = "Times are plain numbers, and were read as seconds. If they are not, give --time-unit."
    if note not in notes:
        notes.append(note)
    return 1.0


def _date_order(columns: Mapping[str, pd.Series], options: Options) -> str:
    dated = [part for text in columns.values() if len(part := text[text.str.match(_DAY_OR_MONTH)])]
    if options.dates or not dated:
        return options.dates or "day-first"
    first, second, third = (
        pd.concat(dated).str.replace(_DAY_OR_MONTH + ".*", f"\\{i}", regex=True).astype(int) for i in (1, 2, 3)
    )
    day_first = ((first > 12) & (second <= 12)).any()
    month_first = ((second > 12) & (first <= 12)).any()
    # A log has fewer years than days, which gives away a two-digit year in front.
    if third.max() <= 31 and not month_first and first.nunique() <= third.nunique():
        cause = "its year has two digits"
    elif day_first == month_first and (first != second).any():
        cause = "no date in the file settles it"
        if day_first:
            cause = "the file has both orders, so it is best to write its dates again in one"
    else:
        return "day-first" if day_first else "month-first"
    raise InputError(
        f"cannot tell the order of day, month and year in {_example(dated[0])}: {cause}. "
        "Give --dates day-first, month-first or year-first"
    )


def against_the_order(text: pd.Series, options: Options) -> str:
    """A sentence about the dates that only another order than that of --dates can read, if there are any."""
    other = {"day-first": "month-first", "month-first": "day-first"}.get(options.dates or "")
    if other is None:
        return ""
    month, day = r"(?:0?[1-9]|1[0-2])[./-] ?", r"(?:1[3-9]|2\d|3[01])[./-] ?"
    odd = text[text.str.match(day + month if other == "day-first" else month + day)]
    if odd.empty:
        return ""
    return f"{len(odd):,} of the dates can only be {other}, such as {_example(odd)}"


def _dates(columns: Mapping[str, pd.Series], options: Options) -> dict[str, pd.Series]:
    orders = {"day-first": r"\3-\2-\1", "month-first": r"\3-\1-\2", "year-first": r"\1-\2-\3"}
    order = orders[_date_order(columns, options)]
    seconds = {}
    zones = []
    for role, text in columns.items():
        iso = _as_iso(text, order)
        values = _parsed(iso)
        values = values.fillna(_parsed_far(iso[values.isna()]))
        read = iso[values.notna()]
        zoned = read.str.contains(":") & read.str.contains(_ZONE.replace("(Z", "(?:Z"))
        zones.append(read.str.replace("^.*" + _ZONE, r"\1", regex=True).where(zoned, ""))
        seconds[role] = values
    found = pd.concat(zones).value_counts()
    if "" in found and len(found) > 1:
        raise InputError("some times have a time zone and others have none. Give all of them one, or none")
    # Zones make durations exact across a clock change. The commonest one sets the time of day.
    zone = max(sorted(found.index), key=found.get, default="")
    offset = pd.Timestamp(f"2000-01-01T00:00{zone or 'Z'}").utcoffset().total_seconds()
    return {role: values + offset for role, values in seconds.items()}


def _as_iso(text: pd.Series, order: str) -> pd.Series:
    """As near to ISO 8601 as replacements get. ``order`` rearranges the three numbers of a date."""
    iso = text.str.upper()
    for pattern, replacement in (
        (_DAY_OR_MONTH, order),
        (r"\s+", " "),
        (r"^([0-6]\d-\d\d?-\d\d?\b)", r"20\1"),
        (r"^([7-9]\d-\d\d?-\d\d?\b)", r"19\1"),
        (r"^(\d{8})(\d*)(\.0)?$", r"\1T\2"),
        (r"T$", ""),
        (r"^(\d{4}) ?[年년] ?(\d+) ?[月월] ?(\d+) ?[日일]", r"\1-\2-\3"),
        (r"^(\d\d?)([A-Z]{3})(\d{4}):?", r"\1 \2 \3 "),  # SAS
        (r" (\d\d?)\.(\d\d)\.(\d\d)", r" \1:\2:\3"),  # Oracle
        (r"(:\d\d),(\d)", r"\1.\2"),
        (r" ?(UTC|GMT)$", "Z"),
    ):
        iso = iso.str.replace(pattern, replacement, regex=True)
    return iso


def _parsed_plain(iso: pd.Series) -> pd.Series:
    """Arrow is far faster than pandas at this, which saves an eighth of a large fit. But one bad date stops it."""
    try:
        moments = pa.array(iso.mask(iso == "")).cast(pa.timestamp("s"))
    except pa.ArrowInvalid:
        return _parsed(iso)
    return pd.Series(np.asarray(moments.cast(pa.int64()).to_pandas(), dtype=float), iso.index)


def _parsed(iso: pd.Series) -> pd.Series:
    values = _since_1970(pd.to_datetime(iso.where(iso.str.len() >= 8), format="ISO8601", errors="coerce", utc=True))
    # Month names and AM or PM need the slow parser. By now nothing that it sees is ambiguous.
    worded = iso[values.isna() & iso.str.contains(r"^\d{4}[./-].*[AP]M|\d.*[A-Z]{3}.*\d\d|[A-Z]{3}.*\d.*\d{4}")]
    with warnings.catch_warnings(action="ignore"):
        return values.fillna(_since_1970(pd.to_datetime(worded, format="mixed", errors="coerce", utc=True)))


def _parsed_far(iso: pd.Series) -> pd.Series:
    """Placeholders such as 9999-12-31. pandas 2 reads only the years 1678 to 2261, so they are moved there and back."""
    dated = iso[iso.str.contains("[0-9]{4}")]
    if dated.empty:
        return pd.Series(dtype=float)
    parts = dated.str.extract("^(.*?)([0-9]{4})(.*)$")
    year = parts[1].astype(int)
    cycles = (year - 1800) // 400
    moved = parts[0] + (year - 400 * cycles).astype(TEXT) + parts[2]
    return _parsed(moved[cycles != 0]) + cycles * _400_YEARS


def _since_1970(moments: pd.Series) -> pd.Series:
    return (moments.dt.as_unit("us") - pd.Timestamp(0, unit="s", tz="UTC").as_unit("us")).dt.total_seconds()
