"""What the results of all studies share: their diagnostics, including those that a fit left in the scenario."""

from collections.abc import Sequence
from dataclasses import dataclass

from qenv import Scenario
from qenv.support.diagnostics import Diagnostic, Severity
from qenv.support.errors import printable

# The fit's diagnostics that matter to every study of the scenario, even to a replay: the log's demand is not one to
# plan for. Scenarios from releases up to 1.1.0 have no codes, and are known by how their texts begin.
_ABOUT_DEMAND = ("trend", "low-load", "ignored-resource")
_BEGINNINGS = {"trend": "Arrivals have a trend or come in waves", "low-load": "The fitted load is only"}


@dataclass(frozen=True, eq=False)
class Diagnosed:
    diagnostics: tuple[Diagnostic, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(each.text for each in self.diagnostics))


def main_caveat(diagnostics: Sequence[Diagnostic], otherwise: str) -> str:
    worst = max(diagnostics, key=lambda each: each.severity, default=None)
    return worst.text if worst and worst.severity > Severity.NOTE else otherwise


def with_diagnostics(scenario: Scenario, diagnostics: Sequence[Diagnostic]) -> Scenario:
    """So that every study of a fitted scenario can repeat them. Codes are stored only if one of them matters."""
    if not diagnostics:
        return scenario
    stored = {"warnings": [printable(each.text)[:2000] for each in diagnostics]}
    if any(each.code in _ABOUT_DEMAND for each in diagnostics):
        stored["warning_codes"] = [each.code for each in diagnostics]
    return scenario.replace(log={**scenario.log, **stored})


def from_the_fit(scenario: Scenario, known: Sequence[Diagnostic] = ()) -> list[Diagnostic]:
    texts, codes = (scenario.log.get(key) for key in ("warnings", "warning_codes"))
    if not isinstance(texts, tuple):
        return []
    if not isinstance(codes, tuple) or len(codes) != len(texts):
        codes = tuple(next((c for c, start in _BEGINNINGS.items() if text.startswith(start)), "fit") for text in texts)
    return [
        Diagnostic(code, Severity.WARNING if code in _ABOUT_DEMAND else Severity.NOTE, f"From the fit: {text}")
        for code, text in zip(codes, texts, strict=True)
        if all(text != each.text for each in known)
    ]


def check_by_replay(scenario: Scenario, command: str) -> list[Diagnostic]:
    if not scenario.log:
        return []
    text = (
        "These figures come from a fitted model, whose durations and bursts are not the real ones. Before you act, "
        f"check on the jobs themselves: {command}"
    )
    return [Diagnostic("fitted-model", Severity.CAUTION, text)]
