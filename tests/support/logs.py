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


def _moments(hours):
    return pd.Timestamp("2024-01-01") + pd.to_timedelta(np.round(np.asarray(hours) * 60), unit="min")


def staged_log(stays=1000, seed=0):
    """Three stays a day. Each has a nurse for two days on average, and then 70% have half of one for three."""
    rng = np.random.default_rng(seed)
    start = rng.exponential(8, stays).cumsum()
    moved = start + 1 + rng.gamma(0.7, 47 / 0.7, stays)
    first = pd.DataFrame({"stay_id": range(stays), "start": start, "end": moved, "acuity": "high", "nurses": 1.0})
    second = first.assign(start=moved, end=moved + 1 + rng.gamma(2, 71 / 2, stays), acuity="low", nurses=0.5)
    rows = pd.concat([first, second[rng.random(stays) < 0.7]]).sort_values(["stay_id", "start"], ignore_index=True)
    return rows.assign(start=_moments(rows["start"]), end=_moments(rows["end"]))


def referral_log(count=3000, beds=20, seed=0):
    """Four referrals a day for lognormal stays of 4.2 days. Those who find no bed are diverted."""
    rng = np.random.default_rng(seed)
    asked, stay = rng.exponential(6, count).cumsum(), rng.lognormal(np.log(4.2 * 24) - 0.5, 1, count)
    free_from, left = np.zeros(beds), np.full(count, np.nan)
    for i in range(count):
        if free_from.min() <= asked[i]:
            left[i] = free_from[free_from.argmin()] = asked[i] + stay[i]
    table = {"requested": asked, "admitted": np.where(left > 0, asked, np.nan), "discharged": left}
    outcome = np.where(left > 0, "admitted", "diverted")
    return pd.DataFrame({name: _moments(hours) for name, hours in table.items()} | {"outcome": outcome})


def gpu_log(count=600, gpus=48, cpus=384, seed=0):
    """As sacct prints it, in order of arrival on a cluster that is short of CPUs unless it has more than these."""
    rng = np.random.default_rng(seed)
    needs = np.array([(1, 4), (1, 24), (2, 32), (0, 8), (8, 64)])[rng.choice(5, count, p=[0.3, 0.3, 0.2, 0.15, 0.05])]
    submit, run = rng.exponential(0.3, count).cumsum(), 0.1 + rng.exponential(5, count)
    start = np.full(count, np.inf)
    for i in range(count):
        now = max(submit[i], start[i - 1] if i else 0)
        while (needs[(start <= now) & (start + run > now)].sum(axis=0) + needs[i] > (gpus, cpus)).any():
            now = (start + run)[start + run > now].min()
        start[i] = now
    times = {"Submit": submit, "Start": start, "End": start + run}
    tres = [f"cpu={cpu},mem={4 * cpu}G" + (f",gres/gpu={gpu}" if gpu else "") for gpu, cpu in needs]
    table = {name: _moments(hours).strftime("%Y-%m-%dT%H:%M:%S") for name, hours in times.items()}
    return pd.DataFrame({"JobID": range(1000, 1000 + count), **table, "State": "COMPLETED", "AllocTRES": tres})
