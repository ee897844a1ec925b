"""Every name, parameter, option, key and entry point of each release is still there.

Each list is what `surface` gave on that release. Never regenerate one: a later release gets a list of its own.
"""

import json
import pkgutil
import re

import pytest
import surface
from samples import DATA

RELEASES = [
    json.loads((DATA / folder / "surface.json").read_text(encoding="utf-8"))
    for folder in ("first-release", "second-release")
]


def offered(words):
    """The place of ``**options`` moves with each new keyword, and no program can depend on it."""
    return {re.sub(r"^\d+ (?=\*\*)", "", word) for word in words}


@pytest.mark.parametrize("part", ["python_names", "options", "outputs", "entry_points"])
def test_nothing_that_a_release_offered_is_gone(part, qbench):
    today = getattr(surface, part)()
    for promised in RELEASES:
        assert promised[part].keys() - today.keys() == set()
        gone = {title: offered(words) - offered(today[title]) for title, words in promised[part].items()}
        assert {title: words for title, words in gone.items() if words} == {}


def test_no_function_has_gained_a_parameter_that_must_be_given():
    today = surface.python_names()
    for promised in RELEASES:
        for title, words in promised["python_names"].items():
            added = [word for word in set(today[title]) - set(words) if " " in word and not word.startswith("is a ")]
            assert all("=" in word or "*" in word for word in added), title


def test_the_entry_points_lead_to_code():
    for promised in RELEASES:
        for names in promised["entry_points"].values():
            assert all(callable(pkgutil.resolve_name(name)) for name in names)
