"""Correct logs that look a little like misread ones."""

import numpy as np
import pandas as pd
import pytest

import qbench

MONDAY = pd.Timestamp("2025-01-06")


def test_a_few_nightly_jobs_that_wait_for_hours_keep_their_arrivals():
    arrival = pd.Series(MONDAY + pd.to_timedelta(np.arange(1000) * 2003 + 7, unit="s"))
    nightly = arrival.index % 40 == 0
    arrival[nightly] = arrival.dt.normalize()
    start = arrival + pd.to_timedelta(np.where(nightly, 5 * 3600, 60), unit="s")
    log = qbench.read_log(pd.DataFrame({"submit": arrival, "start": start, "end": start + pd.Timedelta("20min")}))
    assert log.to_frame()["wait_seconds"].mean() == pytest.approx((5 * 3600 + 39 * 60) / 40)


def test_a_patients_number_is_no_count_and_a_queue_length_is_no_wait():
    slots = MONDAY + pd.to_timedelta(np.arange(200) * 15, unit="min")
    rng = np.random.default_rng(0)
    columns = {"patient_no": rng.integers(10_000, 99_999, 200), "total_waiting": rng.integers(0, 9, 200)}
    log = qbench.read_log(pd.DataFrame({"arrival": slots, "duration_min": rng.integers(5, 30, 200)} | columns))
    assert not log.warnings and log.to_frame()["wait_seconds"].isna().all()
