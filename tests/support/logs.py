"""Invented logs."""

import numpy as np
import pandas as pd

_NEEDS = [1, 1, 2, 3, 4, 8, 12] * 10 + [16, 32]


def cluster_log(count=3000, seed=0):
    """For 32 servers, at a load of about 0.85. Requests say much about durations."""
    rng = np.random.default_rng(seed)
    need, run = rng.choice(_NEEDS, count), rng.lognormal(6.5, 1.2, count).round()
    submit = 1_735_689_600 + rng.exponential((need * run).mean() / 32 / 0.85, count).cumsum().round()
    return pd.DataFrame({"submit_s": submit, "run_s": run, "limit_s": run * rng.integers(1, 4, count), "cpus": need})


def ward_log(count=4000, seed=0):
    """Arrivals from 08:00 to 16:00 on every day, and stays of about three hours."""
    rng = np.random.default_rng(seed)
    hours = np.sort(24 * rng.integers(0, count // 20, count) + rng.uniform(8, 16, count))
    arrived = pd.Timestamp("2025-01-06") + pd.to_timedelta(hours, unit="h").round("s")
    return pd.DataFrame(
        {"arrived": arrived, "los_h": rng.gamma(4, 0.75, count), "acuity": rng.choice(["a", "b"], count)}
    )
