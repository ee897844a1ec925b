import csv
from pathlib import Path

import pandas as pd
import pytest
from samples import DATA

from qbench.support.export import write_csv

KEPT = ["a\r=1+1", "a\n=1+1", "a\r\n=1+1", 'a"\r\n"b', "a,=1", "end\r", "a\u2028=1", "a\x85=1", "重症\u3000患者"]
DEFUSED = ["=1+1", "+1", "-1+1", "@A1", " =1", "\t1", "\r1", "\n=1", "\u3000=1", "\ufeff=1", "＝1+1"]


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("kind", [object, "string", "category"])
@pytest.mark.parametrize(
    ("name", "cell"),
    [*((n, n) for n in KEPT), *((n, "'" + n) for n in DEFUSED), ("\0=1", r"\x00=1"), ("self", "self")],
)
def test_text_stays_in_its_cell_and_is_no_formula(tmp_path, kind, name, cell):
    write_csv(tmp_path / "t.csv", pd.DataFrame({"n": [-1, 2], name: pd.Series([name, None], dtype=kind)}))
    expected = [["n", cell, "format_version"], ["-1", cell, "1"], ["2", "", "1"]]
    assert rows_of(tmp_path / "t.csv") == expected
    assert pd.read_csv(tmp_path / "t.csv", header=None, dtype=str, na_filter=False).to_numpy().tolist() == expected


def test_ordinary_tables_have_bare_newlines_and_only_the_quotes_that_they_need(tmp_path):
    table = pd.DataFrame({"name": ["é", 'a, "b"', None], "cost": [-0.5, None, 1e-9]}, index=[0, 0, 1])
    write_csv(tmp_path / "t.csv", table)
    expected = 'name,cost,format_version\né,-0.5,1\n"a, ""b""",,1\n,1e-09,1\n'
    assert (tmp_path / "t.csv").read_bytes() == expected.encode()


def test_a_replay_has_one_row_per_job_though_the_class_holds_a_carriage_return(qbench):
    Path("log.csv").write_text("arrival_s,duration_s\n0,60\n30,60\n")
    scenario = DATA / "cases/carriage-return.json"
    qbench("replay", "log.csv", "--scenario", scenario, "--period", "1min", "--policy", "fcfs", "--out", "jobs.csv")
    assert pd.read_csv("jobs.csv")["class"].tolist() == ["a\r=1+1"] * 2
    assert len(rows_of("jobs.csv")) == 3
