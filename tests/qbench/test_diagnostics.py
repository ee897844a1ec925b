"""A result's diagnostics have a code and a severity, and the most severe is the main caveat."""

import numpy as np
import pandas as pd

import qbench
from qbench.studies.diagnosed import from_the_fit, main_caveat
from qenv.support.diagnostics import Diagnostic, Severity


def test_the_main_caveat_is_the_first_of_the_most_severe_and_never_a_note():
    note, caution, first, second = (Diagnostic("any", Severity(level), str(i)) for i, level in enumerate((0, 1, 2, 2)))
    assert main_caveat([note, caution, first, second], "none") == first.text
    assert main_caveat([note, caution], "none") == caution.text
    assert main_caveat([note], "none") == main_caveat([], "none") == "none"


def test_a_trend_stays_severe_in_a_stored_scenario_by_its_code_or_without_codes_by_its_text():
    rising = pd.DataFrame({"submit_s": 1e6 * np.sqrt(np.linspace(0, 1, 2000)), "run_s": 3000, "gpus": 1})
    fit = qbench.fit(rising, "10min", servers=20)
    log = dict(fit.scenario.log)
    reworded = log | {"warnings": [f"Now: {text}" for text in log["warnings"]]}
    released = {key: value for key, value in log.items() if key != "warning_codes"}
    for stored in (reworded, released):
        found = from_the_fit(fit.scenario.replace(log=stored))
        assert len(found) == len(fit.warnings) > 1
        assert [each.code for each in found if each.severity > Severity.NOTE] == ["trend"]


def test_an_unstable_policy_is_critical_and_json_lists_texts():
    result = qbench.compare("two-sizes", ["cmu"], exact=False)
    assert [(each.code, each.severity) for each in result.diagnostics] == [("not-stable", Severity.CRITICAL)]
    assert result.to_dict()["warnings"] == [result.diagnostics[0].text]
