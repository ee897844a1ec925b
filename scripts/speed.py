"""Speed and peak memory, each beside its peer in the same run:  make bench [ONLY="peers scaling …"] [ROUNDS=5]

Run it while nothing else does. Every measurement has a process of its own, so its peak memory is its own.
"""

import contextlib
import json
import math
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

CASES = str(Path(__file__).with_name("speed_cases.py"))
ROUNDS = int(os.environ.get("ROUNDS", 5))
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


class Case(NamedTuple):
    rate: float
    megabytes: float
    answer: Any


def case(words: str) -> Case:
    result = run(CASES, *words.split())
    rate, answer = json.loads(result.output)
    return Case(rate, result.megabytes, answer)


def qbench(*arguments: object) -> Run:
    return run("-m", "qbench", *arguments)


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def table(*header: str) -> None:
    print()
    row(*header)
    row(*["---"] * len(header))


def spread(values: list[float], digits: int = 1) -> str:
    """The median and the range."""
    return f"{statistics.median(values):,.{digits}f} ({min(values):,.{digits}f} to {max(values):,.{digits}f})"


def agree(ours: Any, peers: Any) -> bool:
    pairs = zip(ours, peers, strict=True) if isinstance(ours, list) else [(ours, peers)]
    return all(math.isclose(a, b, rel_tol=1e-8, abs_tol=1e-8) for a, b in pairs)


def peers(_: Path) -> None:
    table("Work", "Ours per second", "Peer", "Peer per second", "Ratio (range)", "Peak MB, ours / peer")
    for work, ours, peer_name, peer, same in (
        ("Single environment steps", f"single {OURS}", "CartPole", f"single {CARTPOLE}", False),
        ("Steps of `ResourceQueueJobs-v0`", "jobs_env", "CartPole", f"single {CARTPOLE}", False),
        ("Vector steps, 4,096 copies", f"vector {OURS}", "Vector CartPole", f"vector {CARTPOLE}", False),
        ("Simulated periods", "simulate", "Vector CartPole", f"vector {CARTPOLE}", False),
        *(
            (f"Knapsacks, `{s}`", f"knapsack {s} ours", "SciPy's `milp`", f"knapsack {s} peer", True)
            for s in ("gpu-cluster", "mass-casualty")
        ),
        ("Decisions of `pretrained`", "pretrained ours", "Its network alone, in torch", "pretrained peer", False),
        ("Solves with preemption", "solve", "QuantEcon", "quantecon", True),
        ("Solves without preemption", "capped", "QuantEcon", "capped_quantecon", True),
        ("Jobs replayed, `fcfs`", "replay ours", "Ciw", "replay peer", True),
        ("Jobs drawn and played, with patience", "impatient ours", "Ciw", "impatient peer", True),
        ("Jobs replayed, `easy`", "easy ours", "Its twin in Python", "easy peer", True),
        ("Jobs replayed, a policy in Python", "own_policy ours", "A plain event loop", "own_policy peer", True),
    ):
        rounds = [(case(ours), case(peer)) for _ in range(ROUNDS)]
        if same and not all(agree(own.answer, other.answer) for own, other in rounds):
            sys.exit(f"{work}: our answer differs from that of {peer_name}")
        own_rate, peer_rate = (statistics.median(one.rate for one in side) for side in zip(*rounds, strict=True))
        row(
            work,
            f"{float(f'{own_rate:.3g}'):,.12g}",
            peer_name,
            f"{float(f'{peer_rate:.3g}'):,.12g}",
            spread([own.rate / other.rate for own, other in rounds]),
            " / ".join(f"{one.megabytes:,.0f}" for one in rounds[0]),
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


def write_sacct(path: Path, rows: int) -> Path:
    """A quarter of the rows are steps, and some names hold the separator."""
    rng, now = random.Random(0), 1.7e9
    with open(path, "w") as file:
        file.write("JobID|JobName|Partition|Submit|Eligible|Start|End|Elapsed|Timelimit|NCPUS|AllocTRES|State\n")
        for i in range(rows // 2):
            now += rng.expovariate(1 / 60)
            start, length, cpus = now + rng.expovariate(1 / 100), min(rng.lognormvariate(6, 1), 86_000), 2 ** (i % 5)
            submit, began, end = (
                time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(t)) for t in (now, start, start + length)
            )
            run = f"{began}|{end}|{time.strftime('%H:%M:%S', time.gmtime(length))}"
            use = f"{cpus}|cpu={cpus},gres/gpu={i % 3},mem={4 * cpus}G,node=1|COMPLETED"
            file.write(
                f"{i}|{'sort|uniq' if i % 100 == 0 else f'run{i}'}|main|{submit}|{submit}|{run}|1-00:00:00|{use}\n"
            )
            step = f"{i}.batch|batch||{began}|{began}|{run}||{use}\n"
            file.write(step if i % 2 else f"{rows + i}|more|main|{submit}|{submit}|{run}|UNLIMITED|{use}\n")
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

    def sacct(rows: int) -> tuple[float, float]:
        path = write_sacct(folder / "sacct.txt", rows)
        return qbench("fit", path, "--period", "5min", "--servers", 256, "--out", folder / "sacct.toml")[:2]

    def sweep(cells: int, *options: object) -> tuple[float, float]:
        return qbench(
            "sweep", write_plan(folder / "plan.toml", cells, 100), "--out", tempfile.mkdtemp(dir=folder), *options
        )[:2]

    log(1000), sweep(1)  # Fills the kernel cache.
    table("Ten times the work", "Seconds", "Ratio", "Peak MB")
    for work, measure, size in (
        ("episodes", lambda n: timed(f"simulate {n}", 50 * n), 300_000),
        ("periods of `two-server`, solved to 1e-4", lambda n: timed(f"to_tolerance two-server:{n}", 1), 1000),
        ("periods of `no-preemption`, solved to 1e-4", lambda n: timed(f"to_tolerance no-preemption:{n}", 1), 1000),
        ("copies, 1,000 steps", lambda n: timed(f"vector {OURS} {n}", 1000 * n), 4096),
        ("log rows, fitted and replayed under eight policies", log, 100_000),
        ("rows of `sacct`, fitted", sacct, 100_000),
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
        "compare ward-week",
        "compare gpu-cluster",
        "compare icu-shifts",
        "staff icu-shifts --price nurses=8 --price beds=2",
    ):
        best = min(qbench(*words.split()) for _ in range(2))
        row(f"`qbench {words}`", f"{best.seconds:.2f}", f"{best.megabytes:,.0f}")


def cold(folder: Path) -> None:
    """With an empty kernel cache. ``PREVIOUS`` names a checkout of an earlier release to compare with."""

    def first(tree: str | Path, *arguments: str) -> float:
        with contextlib.chdir(tree), mock.patch.dict(os.environ, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder)):
            return run(*arguments).seconds

    step = f"import gymnasium, qenv; env = gymnasium.make('{OURS}'); env.reset(); env.step(env.action_space.sample())"
    previous = os.environ.get("PREVIOUS")
    table("First run, start-up included", "Seconds", "Ratio to the previous release")
    for work, arguments in (
        ("`qbench compare two-server`", ("-m", "qbench", "compare", "two-server")),
        ("An environment's step", ("-c", step)),
    ):
        seconds = first(Path(__file__).parent.parent, *arguments)
        row(work, f"{seconds:.1f}", f"{seconds / first(previous, *arguments):.2f}" if previous else "")


def threads(_: Path) -> None:
    table("Solved to 1e-4", "Optimum", "Seconds (range)", "Peak MB", "Two threads against one (range)")
    for name in ("one-or-all", "small-cluster", "ward-week"):
        rounds = [(case(f"to_tolerance {name} 2"), case(f"to_tolerance {name} 1")) for _ in range(ROUNDS)]
        if any(two.answer != one.answer for two, one in rounds):
            sys.exit(f"{name}: the result depends on the number of threads")
        (cost, error), memory = rounds[0][0].answer, rounds[0][0].megabytes
        seconds, gains = [1 / two.rate for two, _ in rounds], [two.rate / one.rate for two, one in rounds]
        row(f"`{name}`", f"{cost:,.2f} ± {error:.2f}", spread(seconds), f"{memory:,.0f}", spread(gains, 2))


def estimates(_: Path) -> None:
    table("Scenario and caps", "Seconds, real / estimated", "MB, real / estimated")
    for words in (
        "small-cluster 20 32 90",
        "ward-week 24 14 45",
        "icu-shifts 5 5 5",
        "two-server 1000 1000",
        "three-class 100 100 100",
        "no-preemption 20 20",
    ):
        rate, _memory, (seconds, estimated, real) = case(f"estimated {words}")
        row(f"`{words}`", f"{1 / rate:.2g} / {seconds:.2g}", f"{real / 2**20:.3g} / {estimated / 2**20:.3g}")
        if not 1 / 3 < rate * seconds < 3:
            print(f"The estimate for {words} is off by more than a factor of three.", file=sys.stderr)


def largest(_: Path) -> None:
    table("`baselines.solve`", "Optimum", "Seconds", "Peak MB")
    for label, words in (
        ("A week on a ward of 112 nurses, two classes", "to_tolerance ward:112:2"),
        ("A week on a ward of 18 nurses, three classes", "to_tolerance ward:18:3"),
        ("`small-cluster` with 48 GPUs", "to_tolerance cluster:3"),
        ("`two-server` scaled by 60, every state", "every_state 2 60"),
        ("`three-class` scaled by 9, every state", "every_state 3 9"),
    ):
        rate, memory, (cost, error) = case(words)
        row(label, f"{cost:,.2f} ± {error:.2g}", f"{1 / rate:.1f}", f"{memory:,.0f}")


if __name__ == "__main__":
    sections = {
        section.__name__: section for section in (peers, threads, estimates, scaling, workers, commands, cold, largest)
    }
    if unknown := set(sys.argv[1:]) - sections.keys():
        sys.exit(f"unknown section {unknown.pop()!r}; choose from {', '.join(sections)}")
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or sections:
            sections[name](Path(scratch))
