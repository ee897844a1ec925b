"""Where each policy loses most, in words and counts."""

from collections.abc import Sequence

from qbench.studies.losses import Losses, Mistake
from qbench.views.text import Table
from qenv import Scenario

_SMALL = 0.02  # Kinds of mistake below this share of a policy's loss are not listed.


def explanation(scenario: Scenario, labels: Sequence[str], losses: Sequence[Losses]) -> str:
    text = (
        "A decision's regret is its extra cost over the best one, if all later decisions are optimal. A "
        "policy's regrets add up to its distance from the optimum. These are its costliest kinds of mistake over "
        f"{losses[0].episodes:,} simulated episodes, each with the one state in which it costs most."
    )
    if scenario.long_run:
        text += f" An episode here is {scenario.horizon:,} periods in steady state."
    unjudged = [
        f"{own.unjudged:.0%} under {label}" for label, own in zip(labels, losses, strict=True) if own.unjudged >= 0.005
    ]
    if unjudged:
        text += f" Decisions with queues near or past the solver's caps are left out: {', '.join(unjudged)}."
    return text


def table(scenario: Scenario, labels: Sequence[str], losses: Sequence[Losses]) -> Table:
    rows = []
    for label, own in zip(labels, losses, strict=True):
        listed = [mistake for mistake in own.mistakes if mistake.loss >= _SMALL * own.total]
        if not listed:
            rows.append([label, "No costly mistake was seen", "", "", ""])
        for i, mistake in enumerate(listed):
            loss = f"{mistake.loss:,.4g} ({mistake.loss / own.total:.0%})"
            kind = _kind(scenario, mistake)
            example = _example(scenario, mistake)
            rows.append(["" if i else label, kind, f"{mistake.times:,.3g}", loss, example])
    header = ["policy", "mistake", "times per episode", "loss per episode (share)", "costliest state"]
    return Table(header, rows, left=range(len(header)))


def _kind(scenario: Scenario, mistake: Mistake) -> str:
    parts = []
    for sign, words in ((1, "too many"), (-1, "too few")):
        if names := [name for name, own in zip(scenario.names, mistake.direction, strict=True) if own == sign]:
            parts.append(f"{words} {' and '.join(names)}")
    return f"{'Serves' if scenario.preemptive else 'Starts'} {', and '.join(parts)}"


def _example(scenario: Scenario, mistake: Mistake) -> str:
    def listed(counts: Sequence[int], less: Sequence[int] | None = None) -> str:
        pairs = zip(scenario.names, counts, less or [0] * len(counts), strict=True)
        return ", ".join(f"{count - minus} {name}" for name, count, minus in pairs if count > minus) or "none"

    busy = mistake.busy
    if scenario.preemptive:
        return f"With {listed(mistake.jobs)} present, it serves {listed(mistake.served)}. Best: {listed(mistake.best)}."
    return (
        f"With {listed(busy)} in service and {listed(mistake.jobs, busy)} waiting, it starts "
        f"{listed(mistake.served, busy)}. Best: {listed(mistake.best, busy)}."
    )
