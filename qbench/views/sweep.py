"""A sweep as a table and JSON."""

from typing import Any

import pandas as pd

from qbench.studies.sweep.run import RESULTS, SUMMARY, Sweep
from qbench.views.text import Block, Table, warned

_ROWS, _FAILURES = 40, 10  # the most to show


def failures(sweep: Sweep) -> pd.DataFrame:
    return sweep.table.loc[sweep.table["status"] != "ok", ["scenario", "policy", "seed", "error"]]


def warnings(sweep: Sweep) -> list[str]:
    return sweep.table["warning"].dropna().unique().tolist()


def blocks(sweep: Sweep) -> list[Block]:
    cells = len(sweep.table)
    failed = failures(sweep)
    shown = sweep.summary.head(_ROWS).drop(columns=["reference_kind", "reference", "gap_ci95"])
    shown["gap"] = shown["gap"].map("{:z.2%}".format, na_action="ignore")
    rows = [
        [f"{value:.6g}" if isinstance(value, float) else value for value in row]
        for row in shown.astype(object).where(shown.notna(), "").to_numpy()
    ]
    more = f" (the first {_ROWS} rows are above)" if len(sweep.summary) > _ROWS else ""
    return [
        f"{cells:,} {'cell' if cells == 1 else 'cells'}: "
        f"{sweep.computed:,} computed, {cells - sweep.computed:,} reused, {len(failed):,} failed.",
        Table(list(shown), rows),
        *(f"Failed: {s}, {p}, seed {n}: {error}" for s, p, n, error in failed.head(_FAILURES).to_numpy()),
        *warned(warnings(sweep)[:_FAILURES]),
        f"Wrote {sweep.folder / RESULTS} and {sweep.folder / SUMMARY}{more}",
    ]


def to_dict(sweep: Sweep) -> dict[str, Any]:
    cells = len(sweep.table)
    failed = failures(sweep)
    return {
        "cells": cells,
        "computed": sweep.computed,
        "reused": cells - sweep.computed,
        "results": str(sweep.folder / RESULTS),
        "summary": str(sweep.folder / SUMMARY),
        "failed": len(failed),
        "failures": failed.to_dict("records"),
        "warnings": warnings(sweep),
    }
