"""Every name, parameter, option, key and entry point of release 1.0.0 is still there.

The list is what `surface` gave on that release. Never regenerate it: a later release gets a list of its own.
"""

import json
import pkgutil

import pytest
import surface
from samples import DATA

PROMISED = json.loads((DATA / "first-release/surface.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("part", ["python_names", "options", "outputs", "entry_points"])
def test_nothing_that_the_first_release_offered_is_gone(part, qbench):
    today = getattr(surface, part)()
    assert PROMISED[part].keys() - today.keys() == set()
    gone = {title: set(words) - set(today[title]) for title, words in PROMISED[part].items()}
    assert {title: words for title, words in gone.items() if words} == {}


def test_no_function_has_gained_a_parameter_that_must_be_given():
    today = surface.python_names()
    for title, words in PROMISED["python_names"].items():
        added = [word for word in set(today[title]) - set(words) if " " in word and not word.startswith("is a ")]
        assert all("=" in word or "*" in word for word in added), title


def test_the_entry_points_lead_to_code():
    for names in PROMISED["entry_points"].values():
        assert all(callable(pkgutil.resolve_name(name)) for name in names)
