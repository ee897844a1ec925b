"""A pickle names an importable class or function and no more. The user's own must be in it whole."""

import dis
import functools
import importlib.util
import io
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from qbench.studies.sources import OUR_PACKAGES
from qenv import InputError

_CACHED_FUNCTION = type(functools.cache(len))


def pickled_with_code(thing: Any) -> bytes:
    """With all the code that it refers to, but for ours and that of installed libraries."""
    before = cloudpickle.list_registry_pickle_by_value()
    file = io.BytesIO()
    try:
        _Pickler(file).dump(thing)
    finally:
        for name in cloudpickle.list_registry_pickle_by_value() - before:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, ModuleType):
            _take_whole_if_users(thing)
        elif isinstance(thing, type | FunctionType):
            _take_whole_if_users(sys.modules.get(thing.__module__))
        elif isinstance(thing, _CACHED_FUNCTION) and _is_users(sys.modules.get(thing.__module__)):
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        reduced = super().reducer_override(thing)
        if reduced is NotImplemented:
            return reduced
        if isinstance(thing, FunctionType):
            _refuse_late_imports(thing)
        return _untracked(reduced)


def _take_whole_if_users(module: ModuleType | None) -> None:
    if module is not None and _is_users(module) and module.__name__ in sys.modules:
        cloudpickle.register_pickle_by_value(module)


def _is_users(module: ModuleType | None) -> bool:
    if module is None:
        return False
    return _is_users_place(module.__name__, vars(module).get("__file__"), list(vars(module).get("__path__", ())))


def _is_users_place(name: str, file: str | None, folders: list[str]) -> bool:
    """A package without an ``__init__.py`` has folders and no file."""
    if name.partition(".")[0] in (*OUR_PACKAGES, *sys.stdlib_module_names) or (file and not file.endswith(".py")):
        return False
    places = [Path(place) for place in ([file] if file else folders)]
    return any(place.is_absolute() and not {"site-packages", "dist-packages"} & set(place.parts) for place in places)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)


def _untracked(reduced: tuple[Any, ...]) -> tuple[Any, ...]:
    """Without the random key by which loading would find the user's own class, and overwrite its methods."""
    make, arguments, *rest = reduced
    if make.__name__ not in ("_make_skeleton_class", "_make_skeleton_enum"):
        return reduced
    *definition, _key, extra = arguments
    return (make, (*definition, None, extra), *rest)


def _refuse_late_imports(function: FunctionType) -> None:
    for name in _imports(function.__code__, function.__globals__.get("__package__") or ""):
        top = name.partition(".")[0]
        if top in sys.modules:
            is_users = _is_users(sys.modules[top])
        elif top and (spec := importlib.util.find_spec(top)):
            is_users = _is_users_place(top, spec.origin, list(spec.submodule_search_locations or ()))
        else:
            is_users = False
        if is_users:
            raise InputError(f"{function.__qualname__} imports {name} only when it runs, which leaves that code out")


def _imports(code: CodeType, package: str) -> Iterator[str]:
    """The modules that its import statements name. A relative one counts as ``package``."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, step in zip(steps, steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            yield package if level.argval else step.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _imports(constant, package)
