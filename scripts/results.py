"""Measure baselines on the suites, store them in the package, and rewrite the tables in docs/results.md.

python scripts/results.py [METHOD…] [--suite NAME…]

It can be stopped and continued. Run nothing else meanwhile: the learners' budgets are in seconds.
"""

import argparse
import math
import re
import shutil
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import qbench
import qenv

ROOT = Path(__file__).parent.parent
SUITES = ("small", "medium", "long-run", "heavy", "large", "unseen")
METHODS = ("cmu", "idle-avoid", "max-weight", "fluid", "tuned", "pretrained", "ppo", "maskable-ppo")
SOURCES = {"maskable-ppo": f"{ROOT / 'scripts/maskable_ppo.py'}:learn"}  # Any other method is a built-in policy.
SEEDS = {"tuned": 1}
PICTURED = {
    "idle-avoid": {"label": "the paper's rule (idle-avoid)", "marker": "o", "color": "#0072B2", "markersize": 11},
    "maskable-ppo": {"label": "stock MaskablePPO", "marker": "s", "color": "#888888", "fillstyle": "none"},
    "tuned": {"label": "tuned", "marker": "^", "color": "#E69F00"},
    "pretrained": {"label": "pretrained", "marker": "h", "color": "#B2182B"},
    "ppo": {"label": "our PPO", "marker": "X", "color": "#6A3D9A", "markersize": 6},
}


def store(method: str, suite: str, out: Path, workers: int | None) -> None:
    name = re.sub(r"[^\w.-]", "-", method)
    folder = out / suite / name
    result = qbench.benchmark(
        SOURCES.get(method, method), suite, seeds=SEEDS.get(method), out=folder, name=method, workers=workers
    )
    print(str(result).splitlines()[0], *result.warnings, sep="\n  ", flush=True)
    stored = ROOT / "qbench/studies/benchmark/suites" / suite
    stored.mkdir(exist_ok=True)
    shutil.copy(folder / "result.json", stored / f"{name}.json")


def overview() -> str:
    """Our own methods on every suite: the mean and worst gap, and the time that it takes to get a policy."""
    frames = {suite: qbench.benchmark(suite=suite).to_frame() for suite in SUITES}
    methods = [method for method in METHODS if method not in SOURCES]
    rows = [["Suite", *(f"`{method}`" for method in methods)], ["---", *["---:"] * len(methods)]]
    for suite, frame in frames.items():
        runs = [frame[frame.policy == method] for method in methods]
        rows.append([f"`{suite}`", *(_cell(own) if len(own) else "not stored" for own in runs)])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _cell(runs: pd.DataFrame) -> str:
    gaps = f"{runs.gap.mean():z.2%} ({runs.gap.max():z.2%})" if runs.gap.max() < math.inf else "∞"
    seconds = runs.cpu_seconds.mean()
    return gaps.replace("-", "−") + (f"<br>{seconds:.0f} s" if seconds >= 1 else "")


def section(suite: str) -> str:
    result = qbench.benchmark(suite=suite)
    text = result.to_markdown(by_scenario=True).partition("\n\n")[0] + "\n"  # The page has its own captions.
    if suite in ("medium", "heavy", "large"):
        tuned = result.to_frame().query("policy == 'tuned'").itertuples()
        text += "\n" + "".join(f"- On `{run.scenario}`, `tuned` is `{run.rule}`.\n" for run in tuned)
    return text


def draw(path: Path) -> None:
    """The README's picture, once all of its methods are stored."""
    gaps = 100 * qbench.benchmark(suite="small").to_frame().pivot_table("gap", "scenario", "policy", "median")
    if not set(PICTURED) <= set(gaps):
        return
    gaps = gaps.sort_values("tuned")
    figure = Figure(figsize=(8, 3.9), layout="constrained")
    axes = figure.add_subplot(xlabel="exact cost above the optimum (%)", axisbelow=True)
    for method, look in PICTURED.items():
        axes.plot(gaps[method], gaps.index, **{"linestyle": "", "markersize": 8} | look)
    axes.grid(color="#E8E8E8")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=len(PICTURED), frameon=False, handletextpad=0)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("methods", nargs="*", default=METHODS, help="built-in policies, or maskable-ppo")
    parser.add_argument("--suite", nargs="+", choices=SUITES, default=SUITES)
    parser.add_argument("--workers", type=int, help="runs at a time, each on one core")
    parser.add_argument("--out", type=Path, default=ROOT / "runs/results", help="delete it to start afresh")
    parser.add_argument("--tables", action="store_true", help="measure nothing, and only rewrite the tables")
    args = parser.parse_args()

    qenv.set_threads(1)
    for method in [] if args.tables else args.methods:
        for suite in args.suite:
            store(method, suite, args.out, args.workers)
    page = ROOT / "docs/results.md"
    text = page.read_text(encoding="utf-8")
    tables = {"overview": overview()} | {suite: section(suite) for suite in SUITES if suite != "unseen"}
    for name, table in tables.items():
        before, _, rest = text.partition(f"<!-- {name} -->\n")
        text = f"{before}<!-- {name} -->\n{table}{rest[rest.index(f'<!-- /{name} -->') :]}"
    draft = page.with_suffix(".part")
    draft.write_text(text, encoding="utf-8")
    draft.replace(page)
    draw(ROOT / "docs/gaps.png")


if __name__ == "__main__":
    main()
