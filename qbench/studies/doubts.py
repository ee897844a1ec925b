"""The warnings that a policy or a fit gives rise to, as sentences for a study's result."""

from contextlib import AbstractContextManager

from qenv import Scenario
from qenv.support.errors import diverted_warnings


def noting_doubts(label: str, doubts: list[str]) -> AbstractContextManager[None]:
    """Add each `ResultWarning` inside this block to ``doubts``, once, saying which policy it is about."""

    def note(text: str) -> None:
        sentence = f"{text}." if text.startswith(f"{label} ") else f"Under {label}, {text}."
        if sentence not in doubts:
            doubts.append(sentence)

    return diverted_warnings(note)


def from_the_fit(scenario: Scenario) -> list[str]:
    kept = scenario.log.get("warnings", ())
    return [f"From the fit: {warning}" for warning in (kept if isinstance(kept, tuple) else ())]


def check_by_replay(scenario: Scenario, command: str) -> list[str]:
    if not scenario.log:
        return []
    return [
        "These figures come from a fitted model, whose durations and bursts are not the real ones. Before you act, "
        f"check on the jobs themselves: {command}"
    ]
