"""What a replay says to adopt, in plain words and in JSON."""

import math
from typing import Any

import numpy as np

from qbench.studies.evaluation.outcome import LOST, WAIT, Metric
from qbench.studies.replay.advice import Difference
from qbench.studies.replay.study import Outcome, Replay
from qbench.views import rules, what_if
from qbench.views.times import date_of
from qenv.support.statistics import Estimate
from qenv.support.units import waited

_NOTABLY = 1.05


def loses(replay: Replay) -> bool:
    return replay.jobs.patience is not None


def is_weighted(replay: Replay) -> bool:
    return len({job.cost for job in replay.scenario.classes}) > 1 or loses(replay)


def measure_name(replay: Replay) -> str:
    if loses(replay):
        return "cost of waiting and losses"
    return "cost of waiting" if is_weighted(replay) else "mean wait"


def percent(share: Estimate, sign: str = "+") -> str:
    if not math.isfinite(share.mean):
        return "n/a"
    return f"{share.mean:{sign}z,.0%}" + (f" ± {share.ci95:,.0%}" if math.isfinite(share.ci95) else "")


def split_words(replay: Replay) -> list[str]:
    if not replay.earlier:
        return []
    since = f", from {date_of(replay.rows['arrival'].iloc[0])}" if replay.log.calendar else ""
    text = f"The figures are for the last {len(replay.rows):,} jobs{since}, replayed from an empty system."
    return [f"{text} The search tried {replay.tried:,} rules, on earlier jobs only." if replay.tried else text]


def verdict(replay: Replay) -> list[str]:
    """The first sentence is the conclusion."""
    first, *rest = _advice(replay)
    if replay.what_if:
        first = f"With {what_if.described(replay.what_if, replay.scenario)}: {first}"
    shown = dict.fromkeys((replay.advice.baseline, replay.advice.adopt or replay.advice.baseline))
    losses = [
        _losses(replay, replay.outcome(name)) for name in shown if loses(replay) and len(replay.scenario.names) > 1
    ]
    return [first, *losses, *_today(replay), *rest]


def _today(replay: Replay) -> list[str]:
    """The baseline without the what-if."""
    paired = replay.outcome(replay.advice.baseline).paired
    if paired is None or not paired[0].has_figures:
        return []
    wait = paired[0][Metric(WAIT)].mean * replay.period
    lost = paired[0][Metric(LOST)].mean
    facts = [f"the mean wait is {waited(wait)}"] * bool(wait or not lost) + [f"{lost:.1%} are lost"] * loses(replay)
    return [f"On the log as it is, {' and '.join(facts)}."]


def _losses(replay: Replay, outcome: Outcome) -> str:
    shares = zip(replay.scenario.names, outcome.replayed.lost[1:], strict=True)
    parts = [f"{share:.1%} of {name}" for name, share in shares if share > 0]
    return f"Under {outcome.policy}, {what_if.listed(parts) or 'no jobs'} are lost."


def _advice(replay: Replay) -> list[str]:
    advice = replay.advice
    base = replay.outcome(advice.baseline)
    today = f"{rules.explained(base.policy)}, whose mean wait is {waited(base.replayed.mean_wait[0])}"
    if loses(replay):
        today = f"{rules.explained(base.policy)}, which loses {base.replayed.lost[0]:.1%} of the jobs"
        today += f", with a mean wait of {waited(base.replayed.mean_wait[0])}" if base.replayed.mean_wait[0] else ""
    if advice.candidate is None:
        if replay.found:
            return [f"Without --holdout, the search cannot be judged against {today}."]
        return [f"No other policy was tested against {today}."]
    best = replay.outcome(advice.candidate)
    difference = advice.differences[advice.candidate]
    if advice.adopt:
        lines = [_saving(replay, best, base, difference), *_how(replay, best)]
        if advice.better:
            saved = percent(advice.differences[advice.better].share.times(-1), "")
            lines.append(f"{advice.better} saves more on these jobs, {saved}, but was not chosen in advance.")
        return [*lines, *_who_pays(best, base, difference), _who_waits_longer(replay, best, base, difference)]
    if advice.keeps_limit and difference.share.mean < 1 / _NOTABLY - 1 and difference.share.ci95 == math.inf:
        return [
            f"The log is too short to tell whether anything is better than {today}.",
            f"{best.tuned or best.policy} cuts the {measure_name(replay)} by {-difference.share.mean:.0%}, but with "
            "waits and stays this long, the log holds too few separate spells of waiting to rule out luck.",
        ]
    return [f"Nothing is clearly better than {today}.", _why_not(replay, best, base, difference)]


def _how(replay: Replay, best: Outcome) -> list[str]:
    lines = []
    jobs = replay.jobs
    if best.tuned:
        lines.append(f"{rules.sentence(best.tuned, best.scenario, replay=True)} Its name is {best.tuned}.")
    if best.tuned and "time=" in best.tuned and not jobs.has_requests:
        order = ", ".join(job.name for job in sorted(best.scenario.classes, key=lambda job: -job.service))
        lines.append(f"For the requested time, take the mean duration of the job's class. Shortest first: {order}.")
    if (best.schedule.end - best.schedule.start > jobs.duration + 1e-3).any():
        lines.append("It interrupts jobs and resumes them at no cost, as the scenario allows.")
    return lines


def _saving(replay: Replay, best: Outcome, base: Outcome, difference: Difference) -> str:
    before, after = (waited(outcome.replayed.mean_wait[0]) for outcome in (base, best))
    jobs = "later jobs" if replay.earlier else "logged jobs"
    text = (
        f"Adopt {'the tuned rule' if best.tuned else rules.explained(best.policy)} in place of "
        f"{rules.explained(base.policy)}: on the {jobs} it cuts the {measure_name(replay)} "
        f"by {percent(difference.share.times(-1), '')}"
    )
    text += (", and the mean wait goes" if is_weighted(replay) else ",") + f" from {before} to {after}"
    if loses(replay):
        text += f", with {best.replayed.lost[0]:.1%} of the jobs lost in place of {base.replayed.lost[0]:.1%}"
    rise = work_change(best, base)
    return text + (f", but the work-weighted wait rises by {rise:.0%}." if rise > _NOTABLY - 1 else ".")


def work_change(outcome: Outcome, base: Outcome) -> float:
    """In the work-weighted wait, as a share of the baseline's. NaN if that is 0."""
    before = base.replayed.work_weighted_wait
    return outcome.replayed.work_weighted_wait / before - 1 if before else math.nan


def _who_pays(best: Outcome, base: Outcome, difference: Difference) -> list[str]:
    parts = []
    if not math.isnan(change := work_change(best, base)):
        before, after = (waited(outcome.replayed.work_weighted_wait) for outcome in (base, best))
        parts.append(
            f"The work-weighted wait, in which each job counts by its need × duration, goes from {before} to {after} "
            f"({change:+z.0%})."
        )
    if difference.users:
        verb = "waits" if difference.users_later == 1 else "wait"
        parts.append(f"{difference.users_later:,} of {difference.users:,} users {verb} clearly longer.")
    return [" ".join(parts)] if parts else []


def _who_waits_longer(replay: Replay, best: Outcome, base: Outcome, difference: Difference) -> str:
    before = base.replayed
    after = best.replayed
    longest = f"The longest wait goes from {waited(before.max_wait[0])} to {waited(after.max_wait[0])}."
    if not difference.later:
        return f"Nobody waits longer. {longest}"
    text = f"{difference.later:.1%} of the jobs wait longer."
    jobs = replay.jobs
    losers = best.schedule.wait > base.schedule.wait + 1e-6
    if jobs.request is not None and (asked := jobs.request[losers & (jobs.request > 0)]).size:
        usual = np.median(jobs.request[jobs.request > 0])
        text += f" Their median request is {waited(np.median(asked))}, against {waited(usual)} for all."
    classes = zip(replay.scenario.names, before.mean_wait[1:], after.mean_wait[1:], strict=True)
    worse = [f"{name} ({waited(a)} to {waited(b)})" for name, a, b in classes if b > _NOTABLY * a]
    if worse:
        text += f" The mean wait rises for the class{'es' if len(worse) > 1 else ''} {', '.join(worse)}."
    elif len(replay.scenario.names) > 1:
        text += " No class's mean wait rises by over 5%."
    return f"{text} {longest}"


def _why_not(replay: Replay, best: Outcome, base: Outcome, difference: Difference) -> str:
    if not (base.replayed.max_wait[0] or base.replayed.lost[0]):
        return "No job has to wait, so no policy can help."
    if len(replay.scenario.classes) == 1 and not (replay.jobs.has_requests or replay.jobs.needs_differ):
        return "Nothing tells the jobs apart in advance. Fit classes with --class, or name requests with --estimate."
    if best.tuned and replay.found and replay.found.name is None:
        if not replay.tried:
            return "None of the earlier jobs had to wait, so the search had nothing to go by."
        return (
            "The search found no rule that saves 1% within the limit on the longest wait (--wait-limit), so the row "
            f"for {best.policy} repeats {base.policy}."
        )
    who = f"The search's choice, {best.tuned}," if best.tuned else f"The best of the others, {best.policy},"
    text = f"{who} changes the {measure_name(replay)} by {percent(difference.share)}"
    if best.replayed.never_finished:
        return f"{text}, and leaves jobs unserved."
    if difference.share.mean >= 0:
        return f"{text}."
    if difference.loses_for_free:
        return f"{text}, but it loses more jobs, and the scenario gives that no price (abandonment_cost)."
    if not replay.advice.keeps_limit:
        waits = f"{waited(best.replayed.max_wait[0])} passes the limit of {waited(replay.advice.limit)}"
        too = f" So does that of {base.policy}." if base.replayed.max_wait[0] > replay.advice.limit else ""
        return f"{text}, but its longest wait of {waits} (--wait-limit).{too}"
    if not math.isfinite(difference.share.ci95):
        return f"{text}, but the log is too short to tell that from luck."
    return f"{text}, which is too small or too uneven over time to rely on."


def to_dict(replay: Replay) -> dict[str, Any]:
    advice = replay.advice
    chosen = replay.outcome(advice.adopt) if advice.adopt else None
    return {
        "baseline": advice.baseline,
        "adopt": chosen and (chosen.tuned or chosen.policy),
        "wait_limit_seconds": advice.limit,
        "text": " ".join(verdict(replay)),
    }


def difference_dict(difference: Difference) -> dict[str, Any]:
    return {
        "mean_wait_seconds": difference.wait.mean,
        "mean_wait_ci95": difference.wait.ci95,
        "share": difference.share.mean,
        "share_ci95": difference.share.ci95,
        "abandonment": difference.lost.mean,
        "abandonment_ci95": difference.lost.ci95,
        "blocks": difference.blocks,
        "share_waiting_longer": difference.later,
    } | ({"users": difference.users, "users_waiting_longer": difference.users_later} if difference.users else {})
