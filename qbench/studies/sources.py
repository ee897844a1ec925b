"""The user's own code, named as ``FILE.py:NAME`` or ``MODULE:NAME``. Nothing else ever runs it."""

import ast
import builtins
import contextlib
import importlib
import importlib.abc
import importlib.util
import linecache
import re
import sys
import traceback
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from qenv.support import limits
from qenv.support.errors import InputError, choices, quoted
from qenv.support.files import read_bytes

_SPELLING = re.compile(r"(.+\.py|[^\W\d]\w*(?:\.[^\W\d]\w*)*):([^\W\d]\w*)")
_OUR_ROOT = Path(__file__).parent.parent.parent
OUR_PACKAGES = ("qenv", "baselines", "agents", "qbench")
_OUR_FOLDERS = [_OUR_ROOT / package for package in OUR_PACKAGES]
_ADDED_TO_PATH: set[str] = set()


class PolicyError(InputError):
    """The user's own policy failed. ``trace`` is the traceback from where their code begins."""

    trace = ""


@contextlib.contextmanager
def users_code(what: str) -> Iterator[None]:
    """Turn a failure inside this block into a `PolicyError` that says ``what`` happened."""
    try:
        yield
    except (Exception, SystemExit) as cause:
        report = traceback.TracebackException.from_exception(cause)
        report.stack[:] = [frame for frame in report.stack if not _is_ours(frame.filename)]
        if isinstance(cause, InputError) and not report.stack:
            raise PolicyError(f"{what}: {cause}") from cause
        error = PolicyError(f"{what}: {type(cause).__name__}: {cause}")
        error.trace = "".join(report.format())
        raise error from cause


def _is_ours(filename: str) -> bool:
    machinery = filename.startswith("<frozen ") or filename in (contextlib.__file__, importlib.__file__)
    return machinery or any(Path(filename).is_relative_to(folder) for folder in _OUR_FOLDERS)


@dataclass(frozen=True, eq=False)
class Source:
    """A name in a module, with the text of that module and of its neighbours that it imports.

    It can be loaded where those files do not exist. A module inside a package must be installed there.
    """

    spelling: str
    name: str
    module: str
    path: Path
    texts: dict[str, bytes]  # by module
    in_package: bool = False

    @property
    def identity(self) -> list[Any]:
        return [self.name, sorted((module, text.hex()) for module, text in self.texts.items())]

    def load(self) -> Any:
        """Run the code afresh, and return what has the name."""
        with users_code(f"policy {quoted(self.spelling)} failed to import"):
            module = self._import_installed() if self.in_package else _Neighbours(self, self.path).run()
        if not hasattr(module, self.name):
            defined = [name for name, value in vars(module).items() if name[0] != "_" and type(value) is not ModuleType]
            raise PolicyError(
                f"policy {quoted(self.spelling)}: {self.path.name} has no name {quoted(self.name)}. "
                + choices(self.name, defined)
            )
        return getattr(module, self.name)

    def _import_installed(self) -> ModuleType:
        spec = importlib.util.find_spec(self.module)
        if spec is None or spec.origin is None:
            raise InputError(f"the module {self.module} is not installed here")
        path = Path(spec.origin)
        if path.read_bytes() != self.texts[self.module]:
            raise InputError(f"the module {self.module} that is installed here is not the one that was named")
        if path.suffix != ".py":  # Compiled code cannot be run a second time.
            return importlib.import_module(self.module)
        return _Neighbours(self, path).run_as(f"{spec.parent}.qbench_policy_{path.stem}", self.module)


def is_spelled_as_source(name: str) -> bool:
    return _SPELLING.fullmatch(name) is not None


def find_source(spelling: str, folder: Path) -> Source | None:
    """Read the code without running it. A file's path starts at ``folder``. None if there is no such module."""
    where, _, name = spelling.rpartition(":")
    if where.endswith(".py"):
        path = folder / Path(where).expanduser()
        if not path.is_file():
            raise PolicyError(f"policy {quoted(spelling)}: there is no file {path}")
        return Source(spelling, name, path.stem, path.absolute(), _with_neighbours(path, {}))
    importlib.invalidate_caches()  # In a notebook, the file may be newer than Python's list of that folder.
    place = str(folder.absolute())
    if PathFinder.find_spec(where.partition(".")[0], [place]):
        _make_importable(place)
    with users_code(f"policy {quoted(spelling)} failed to import"):
        if _is_from_memory(sys.modules.get(where)):  # That is an earlier source's neighbour.
            spec = PathFinder.find_spec(where)
        else:
            spec = importlib.util.find_spec(where) if importlib.util.find_spec(where.partition(".")[0]) else None
    if spec is None or not spec.has_location or spec.origin is None:
        return None
    path = Path(spec.origin)
    if spec.parent or path.suffix != ".py":
        return Source(spelling, name, where, path, {where: path.read_bytes()}, in_package=True)
    return Source(spelling, name, where, path, _with_neighbours(path, {}))


def _make_importable(folder: str) -> None:
    """After what is installed, but before the folders of earlier sources, whose modules may have the same names."""
    if folder not in sys.path:
        _ADDED_TO_PATH.add(folder)
        sys.path.append(folder)
    sys.path.sort(key=lambda place: (place in _ADDED_TO_PATH, place in _ADDED_TO_PATH and place != folder))


def _with_neighbours(path: Path, texts: dict[str, bytes]) -> dict[str, bytes]:
    texts[path.stem] = read_bytes(path, limits.FILE_BYTES)
    try:
        nodes = list(ast.walk(ast.parse(texts[path.stem])))
    except (SyntaxError, ValueError):  # Running it will say so, with the line.
        return texts
    imported = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    imported += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module]
    installed = path.parent.name in ("site-packages", "dist-packages")
    for name in imported:
        neighbour = path.with_name(f"{name}.py")
        if name not in texts and name not in sys.stdlib_module_names and not installed and neighbour.is_file():
            _with_neighbours(neighbour, texts)
    return texts


class _Neighbours(importlib.abc.Loader):
    """One run of a source's modules, from memory.

    Their import statements get this run's copies of each other. What ``sys.modules`` has under such a name may be
    from before an edit, or belong to another source.
    """

    def __init__(self, source: Source, path: Path) -> None:
        self.source = source
        self.path = path
        self.modules: dict[str, ModuleType] = {}

    def run(self) -> ModuleType:
        _make_importable(str(self.path.parent))  # For packages beside the file, as if it were run as a script.
        with self._older_copies_aside():
            # Under a name of its own, so that a file called random.py or agents.py replaces nothing.
            return self.run_as(f"qbench_policy_{self.source.module}", self.source.module)

    @contextlib.contextmanager
    def _older_copies_aside(self) -> Iterator[None]:
        """For what finds a module by its name, as unpickling does. Those that the user imported are put back."""
        theirs = {}
        for name in filter(self._is_served, self.source.texts):
            module = sys.modules.get(name)
            if _is_from_memory(module):
                sys.modules.pop(name, None)
            elif getattr(module, "__file__", None) == str(self._file(name)):
                theirs[name] = sys.modules.pop(name)
        try:
            yield
        finally:
            sys.modules.update(theirs)

    def run_as(self, name: str, key: str) -> ModuleType:
        """Run the text that the source has under ``key``, as a module called ``name``."""
        spec = ModuleSpec(name, self, origin=str(self._file(key)), loader_state=key)
        spec.has_location = True
        module = self.modules[key] = importlib.util.module_from_spec(spec)
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._import}
        if name not in sys.modules or _is_from_memory(sys.modules.get(name)):
            sys.modules[name] = module
        try:
            self.exec_module(module)
        except BaseException:
            del self.modules[key]
            if sys.modules.get(name) is module:
                del sys.modules[name]
            raise
        return module

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        file = str(module.__file__)
        text = self.source.texts[module.__spec__.loader_state]
        code = compile(text, file, "exec", dont_inherit=True)
        linecache.cache[file] = (len(text), None, importlib.util.decode_source(text).splitlines(True), file)
        exec(code, vars(module))

    def _file(self, key: str) -> Path:
        return self.path if key == self.source.module else self.path.with_name(f"{key}.py")

    def _is_served(self, name: str) -> bool:
        is_taken = name in sys.stdlib_module_names or (name in OUR_PACKAGES and name == self.source.module)
        return name in self.source.texts and not self.source.in_package and not is_taken

    def _import(
        self,
        name: str,
        globals: Mapping[str, object] | None = None,
        locals: Mapping[str, object] | None = None,
        fromlist: Sequence[str] = (),
        level: int = 0,
    ) -> ModuleType:
        """A file that imports its own name means the installed module of that name."""
        if level or not self._is_served(name) or (globals or {}).get("__file__") == str(self._file(name)):
            return builtins.__import__(name, globals, locals, fromlist, level)
        if name not in self.modules:
            self.run_as(name, name)
        return self.modules[name]


def _is_from_memory(module: ModuleType | None) -> bool:
    return isinstance(getattr(module, "__loader__", None), _Neighbours)
