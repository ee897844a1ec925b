"""Speed and peak memory, each beside its peer in the same run:  make bench [ONLY="peers scaling …"]

Run it while nothing else does. Every measurement has a process of its own, so its peak memory is its own.
"""

import json
import math
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

CASES = str(Path(__file__).with_name("speed_cases.py"))
OURS, CARTPOLE = "ResourceQueue-v0", "CartPole-v1"


class Run(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def run(*arguments: object) -> Run:
    began = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-W", "ignore", *map(str, arguments)], stdout=subprocess.PIPE, text=True
    ) as child:
        output = child.stdout.read() if child.stdout else ""
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{arguments} failed")
    return Run(time.perf_counter() - began, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10), output)


def case(words: str) -> tuple[float, float, Any]:
    """Its rate, its peak memory and its answer."""
    result = run(CASES, *words.split())
    rate, answer = json.loads(result.output)
    return rate, result.megabytes, answer


def qbench(*arguments: object) -> Run:
    return run("-m", "qbench", *arguments)


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def table(*header: str) -> None:
    print()
    row(*header)
    row(*["---"] * len(header))


def peers(_: Path) -> None:
    table("Work", "Ours per second", "Peer", "Peer per second", "Ratio", "Peak MB, ours / peer")
    for work, ours, peer_name, peer, same in (
        ("Single environment steps", f"single {OURS}", "CartPole", f"single {CARTPOLE}", False),
        ("Vector steps, 4,096 copies", f"vector {OURS}", "Vector CartPole", f"vector {CARTPOLE}", False),
        ("Simulated periods", "simulate", "Vector CartPole", f"vector {CARTPOLE}", False),
        *(
            (f"Knapsacks, `{s}`", f"knapsack {s} ours", "SciPy's `milp`", f"knapsack {s} peer", True)
            for s in ("gpu-cluster", "mass-casualty")
        ),
        ("Solves, N = 10", "solve", "QuantEcon", "quantecon", True),
        ("Jobs replayed, `fcfs`", "replay ours", "Ciw", "replay peer", True),
    ):
        (rate, memory, answer), (peer_rate, peer_memory, expected) = case(ours), case(peer)
        pairs = zip(answer, expected, strict=True) if isinstance(answer, list) else [(answer, expected)]
        if same and not all(math.isclose(a, b, rel_tol=1e-8, abs_tol=1e-8) for a, b in pairs):
            sys.exit(f"{work}: our answer differs from that of {peer_name}")
        rates = (f"{float(f'{r:.3g}'):,.12g}" for r in (rate, peer_rate))
        row(
            work,
            next(rates),
            peer_name,
            next(rates),
            f"{rate / peer_rate:,.1f}×",
            f"{memory:,.0f} / {peer_memory:,.0f}",
        )


def write_log(path: Path, rows: int) -> Path:
    rng, now = random.Random(0), 1.7e9
    with open(path, "w") as file:
        file.write("id,submit,start,end,gpus\n")
        for i in range(rows):
            now += rng.expovariate(1 / 60)
            start = now + rng.expovariate(1 / 100)
            moments = (now, start, start + rng.lognormvariate(6, 1))
            texts = (time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(moment)) for moment in moments)
            file.write(f"{i},{','.join(texts)},{rng.choice((1, 1, 1, 2, 4, 8, 16))}\n")
    return path


def write_plan(path: Path, seeds: int, episodes: int) -> Path:
    path.write_text(
        f'scenarios = ["two-server"]\npolicies = ["cmu"]\nmethod = "simulated"\nseeds = {seeds}\nepisodes = {episodes}'
    )
    return path


def scaling(folder: Path) -> None:
    def timed(words: str, units: int) -> tuple[float, float]:
        rate, memory, _ = case(words)
        return units / rate, memory

    def log(rows: int) -> tuple[float, float]:
        path, scenario = write_log(folder / "log.csv", rows), folder / "log.toml"
        fit = qbench("fit", path, "--period", "5min", "--servers", 64, "--out", scenario)
        replay = qbench("replay", path, "--scenario", scenario)
        return fit.seconds + replay.seconds, max(fit.megabytes, replay.megabytes)

    def sweep(cells: int, *options: object) -> tuple[float, float]:
        return qbench(
            "sweep", write_plan(folder / "plan.toml", cells, 100), "--out", tempfile.mkdtemp(dir=folder), *options
        )[:2]

    log(1000), sweep(1)  # Fills the kernel cache.
    table("Ten times the work", "Seconds", "Ratio", "Peak MB")
    for work, measure, size in (
        ("episodes", lambda n: timed(f"simulate {n}", 50 * n), 300_000),
        ("copies, 1,000 steps", lambda n: timed(f"vector {OURS} {n}", 1000 * n), 4096),
        ("log rows, fitted and replayed under six policies", log, 100_000),
        ("sweep cells in one process", sweep, 1000),
        ("sweep cells on two workers (client's memory)", lambda n: sweep(n, "--workers", 2), 1000),
    ):
        (short, less), (long, more) = measure(size), measure(10 * size)
        row(
            f"{size:,} to {10 * size:,} {work}",
            f"{short:.3g} to {long:.3g}",
            f"{long / short:.1f}×",
            f"{less:,.0f} to {more:,.0f}",
        )


def workers(folder: Path) -> None:
    plan = write_plan(folder / "plan.toml", 100, 1_500_000)
    one, two = (qbench("sweep", plan, "--out", folder / f"workers-{n}", "--workers", n).seconds for n in (1, 2))
    table("Sweep, start-up included", "One worker", "Two workers", "Ratio")
    row("100 single-threaded cells", f"{one:.1f} s", f"{two:.1f} s", f"{one / two:.2f}×")


def commands(_: Path) -> None:
    table("Command, kernels cached", "Seconds", "Peak MB")
    for words in (
        "--help",
        "compare two-server",
        "compare gpu-cluster",
        "compare icu-shifts",
        "staff icu-shifts --price nurses=8 --price beds=2",
    ):
        best = min(qbench(*words.split()) for _ in range(2))
        row(f"`qbench {words}`", f"{best.seconds:.2f}", f"{best.megabytes:,.0f}")


def largest(_: Path) -> None:
    table("`baselines.solve`, start-up included", "Cost", "Seconds", "Peak MB")
    for label, classes, eta in (
        ("`two-server`", 2, 10),
        ("`two-server`", 2, 60),
        ("`three-class`", 3, 11),
        ("`three-class` with a class of need 3 added", 4, 4),
    ):
        result = run(CASES, "solve_once", classes, eta)
        cost = json.loads(result.output)
        row(f"{label}, scaled by {eta}", f"{cost:.9f}", f"{result.seconds:.1f}", f"{result.megabytes:,.0f}")


if __name__ == "__main__":
    sections = {section.__name__: section for section in (peers, scaling, workers, commands, largest)}
    if unknown := set(sys.argv[1:]) - sections.keys():
        sys.exit(f"unknown section {unknown.pop()!r}; choose from {', '.join(sections)}")
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or sections:
            sections[name](Path(scratch))
