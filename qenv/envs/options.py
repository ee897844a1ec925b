"""Checking the arguments of ``reset``. It all happens before anything changes, so a refusal leaves no trace."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qenv.envs.variants import Variant, checked_variant
from qenv.periods.feasibility import as_counts
from qenv.scenario.model import Ints
from qenv.support import limits
from qenv.support.errors import choices
from qenv.support.validation import BadValue, at, seed_value


def read_options(original: Variant, options: Any) -> tuple[Variant | None, Ints | None]:
    """The scenario and the jobs, as (1, class), that a single environment is asked for. None means not given."""
    if options is None:
        return None, None
    options = known_options(options, "jobs", "scenario")
    variant, jobs = None, None
    if "scenario" in options:
        variant = checked_variant(original.scenario, options["scenario"], original.has_context)
    if "jobs" in options:
        jobs = checked_jobs(options["jobs"], (original.model.n_classes,))
    return variant, jobs


def read_vector_options(
    original: Variant, count: int, options: Any
) -> tuple[NDArray[np.bool_], list[Variant | None], Ints | None]:
    """The copies to reset, a scenario for each (or an empty list), and the jobs as (1 or copy, class)."""
    options = known_options(options, "jobs", "scenario", "reset_mask")
    which = np.ones(count, dtype=bool)
    variants = []
    jobs = None
    if "reset_mask" in options:
        given = np.array(options["reset_mask"], dtype=object)
        if given.shape != (count,) or np.asarray(options["reset_mask"]).dtype != bool:
            raise BadValue(given.tolist(), f"must be {count} booleans", "options['reset_mask']")
        which = given.astype(bool)
    if "scenario" in options:
        variants = read_variants(original, count, options["scenario"])
    if "jobs" in options:
        per_copy = np.array(options["jobs"], dtype=object).ndim == 2
        classes = original.model.n_classes
        jobs = checked_jobs(options["jobs"], (count, classes) if per_copy else (classes,))
    return which, variants, jobs


def read_seeds(seed: Any, count: int) -> tuple[int | None, list[int | None]]:
    """The one seed for all copies, or else a seed for each."""
    if seed is None:
        return None, []
    each = np.array(seed, dtype=object)
    if each.ndim == 0:
        return at("seed", seed_value, seed), []
    if len(each) != count:
        raise BadValue(each.tolist(), f"must be one seed, or a list of {count}", "seed")
    return None, [None if own is None else at("seed", seed_value, own) for own in each]


def known_options(options: Any, *allowed: str) -> dict[str, Any]:
    """The options that have a value."""
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise BadValue(options, f"must be a dict, with keys among {', '.join(allowed)}", "options")
    for key, value in options.items():
        if key not in allowed:
            raise BadValue(value, f"unknown option. {choices(key, allowed)}", f"options[{key!r}]")
    return {key: value for key, value in options.items() if value is not None}


def checked_jobs(given: Any, shape: tuple[int, ...]) -> Ints:
    """``options["jobs"]`` as (1 or copy, class)."""
    jobs = as_counts(given, shape, "options['jobs']")
    if jobs.max() > limits.JOBS:
        raise BadValue(int(jobs.max()), f"must be at most {limits.JOBS:,}", "options['jobs']")
    return np.atleast_2d(jobs)


def read_variants(original: Variant, count: int, given: Any) -> list[Variant | None]:
    """``options["scenario"]`` as one for each copy."""
    if not isinstance(given, list | tuple):
        return [checked_variant(original.scenario, given, original.has_context)] * count
    if len(given) != count:
        raise BadValue(given, f"must be one scenario, or a list of {count}", "options['scenario']")
    distinct = {id(source): source for source in given if source is not None}
    checked = {
        key: checked_variant(original.scenario, source, original.has_context) for key, source in distinct.items()
    }
    return [checked.get(id(source)) for source in given]
