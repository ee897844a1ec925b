"""The warnings that a policy or a fit gives rise to, as sentences for a study's result."""

from collections.abc import Sequence
from contextlib import AbstractContextManager

from qenv import Scenario
from qenv.support.errors import diverted_warnings

TREND, UNREAL_LOAD = "Arrivals have a trend or come in waves", "The fitted load is only"
_FROM_THE_FIT = "From the fit: "


def noting_doubts(label: str, doubts: list[str]) -> AbstractContextManager[None]:
    """Add each `ResultWarning` inside this block to ``doubts``, once, saying which policy it is about."""

    def note(text: str) -> None:
        sentence = f"{text}." if text.startswith(f"{label} ") else f"Under {label}, {text}."
        if sentence not in doubts:
            doubts.append(sentence)

    return diverted_warnings(note)


def from_the_fit(scenario: Scenario, known: Sequence[str] = ()) -> list[str]:
    kept = scenario.log.get("warnings", ())
    return [_FROM_THE_FIT + warning for warning in (kept if isinstance(kept, tuple) else ()) if warning not in known]


def about_demand(warnings: Sequence[str]) -> list[str]:
    """The fit's warnings that the log's demand is not one to plan for. A replay is no cure for those."""
    return [warning for warning in warnings if warning.startswith((_FROM_THE_FIT + TREND, _FROM_THE_FIT + UNREAL_LOAD))]


def gravest(warnings: Sequence[str]) -> str | None:
    """Of a study on the model. After the fit's warnings, it lists its own, and then the pointer to the replay."""
    own = [warning for warning in warnings if not warning.startswith(_FROM_THE_FIT)]
    return next(iter([*own[:-1], *about_demand(warnings), *own]), None)


def check_by_replay(scenario: Scenario, command: str) -> list[str]:
    if not scenario.log:
        return []
    return [
        "These figures come from a fitted model, whose durations and bursts are not the real ones. Before you act, "
        f"check on the jobs themselves: {command}"
    ]
