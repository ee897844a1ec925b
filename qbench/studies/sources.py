"""The user's own code, named as ``FILE.py:NAME`` or ``MODULE:NAME``. Nothing else ever runs it."""

import ast
import contextlib
import importlib
import importlib.abc
import importlib.util
import linecache
import re
import sys
import traceback
from collections.abc import Iterator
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
_OUR_FOLDERS = [_OUR_ROOT / package for package in ("qenv", "baselines", "agents", "qbench")]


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
            module = self._import_installed() if self.in_package else _Neighbours(self).run()
        if not hasattr(module, self.name):
            defined = [name for name, value in vars(module).items() if name[0] != "_" and type(value) is not ModuleType]
            raise PolicyError(
                f"policy {quoted(self.spelling)}: {self.path.name} has no name {quoted(self.name)}. "
                + choices(self.name, defined)
            )
        return getattr(module, self.name)

    def _import_installed(self) -> ModuleType:
        module = importlib.import_module(self.module)
        if Path(str(module.__file__)).read_bytes() != self.texts[self.module]:
            raise InputError(f"the module {self.module} that is installed here is not the one that was named")
        return module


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
    if PathFinder.find_spec(where.partition(".")[0], [place]) and place not in sys.path:
        sys.path.append(place)
    with users_code(f"policy {quoted(spelling)} failed to import"):
        spec = importlib.util.find_spec(where) if importlib.util.find_spec(where.partition(".")[0]) else None
    if spec is None or not spec.has_location or spec.origin is None:
        return None
    path = Path(spec.origin)
    if spec.parent or path.suffix != ".py":
        return Source(spelling, name, where, path, {where: path.read_bytes()}, in_package=True)
    return Source(spelling, name, where, path, _with_neighbours(path, {}))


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


class _Neighbours(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Serves a source's modules from memory. The source that was loaded last decides what their names mean."""

    def __init__(self, source: Source) -> None:
        self.source = source

    def run(self) -> ModuleType:
        source = self.source
        for name in source.texts:
            if isinstance(getattr(sys.modules.get(name), "__loader__", None), _Neighbours):
                del sys.modules[name]
        others = [f for f in sys.meta_path if not (isinstance(f, _Neighbours) and f.source.path == source.path)]
        sys.meta_path[:] = [self, *others]
        if str(source.path.parent) not in sys.path:  # For packages beside the file, as if it were run as a script.
            sys.path.append(str(source.path.parent))
        # Under a name of its own, so that a file called random.py or agents.py replaces nothing.
        module = importlib.util.module_from_spec(self._spec(f"qbench_policy_{source.module}", source.module))
        sys.modules[module.__name__] = module
        self.exec_module(module)
        return module

    def _spec(self, name: str, stem: str) -> ModuleSpec:
        spec = ModuleSpec(name, self, origin=str(self.source.path.with_name(f"{stem}.py")), loader_state=stem)
        spec.has_location = True
        return spec

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_neighbour = name in self.source.texts and name != self.source.module
        return self._spec(name, name) if is_neighbour else None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        file, text = str(module.__file__), self.source.texts[module.__spec__.loader_state]
        code = compile(text, file, "exec", dont_inherit=True)
        linecache.cache[file] = (len(text), None, importlib.util.decode_source(text).splitlines(True), file)
        exec(code, vars(module))
