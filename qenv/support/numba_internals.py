"""Every use of Numba's private interfaces. No other file may touch them.

They buy speed and nothing else. Each is looked up once, and where a release of Numba lacks it, the public
interface gives the same answers more slowly.
"""

import os
import pkgutil
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
from llvmlite import binding, ir

F = TypeVar("F", bound=Callable[..., Any])


def _find(name: str) -> Any:
    """What ``module:attribute`` names, or None."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return None


def _all_exist(owner: str, *attributes: str) -> bool:
    found = _find(owner)
    return all(hasattr(found, attribute) for attribute in attributes)


_config = _find("numba:config")
_event = _find("numba.core.event:")
_cgutils = _find("numba.core.cgutils:")
_codegen = _find("numba.core.codegen:")
_compiler = _find("numba.core.compiler:")
_OPTIONS = [
    option
    for option in ("_nrt", "no_cfunc_wrapper", "no_cpython_wrapper", "forceinline")
    if _all_exist("numba.core.cpu:CPUTargetOptions", option)
]
_HAS_CACHE_DIR = hasattr(_config, "CACHE_DIR")
_HAS_EVENTS = _all_exist("numba.core.event:", "Listener", "install_listener")
_HAS_ENTRY_POINTS = _all_exist("numba.core.dispatcher:Dispatcher", "compile")
_HAS_CALL_TEMPLATES = _all_exist("numba:types", "unliteral") and _all_exist(
    "numba.core.dispatcher:Dispatcher", "get_call_template", "get_overload"
)
_HAS_LIBRARIES = (
    {"no_cfunc_wrapper", "no_cpython_wrapper"} <= set(_OPTIONS)
    and _all_exist("numba.core.compiler:Compiler", "compile_extra")
    and _all_exist("numba.core.codegen:JITCodeLibrary", "_optimize_final_module")
    and {"_final_module", "_shared_module"}
    <= set(_find("numba.core.codegen:JITCodeLibrary._get_module_for_linking.__code__.co_names") or ())
)

# Under NUMBA_DISABLE_JIT, the decorator hands a function back as it is.
COMPILING = numba.njit(_find) is not _find
HAS_BLOCKS = (
    COMPILING
    and _all_exist("numba.core.cgutils:", "alloca_once_value", "for_range")
    and _all_exist("numba.core.base:BaseContext", "make_array", "get_data_type")
)
# Code that was compiled with some of these must not be mixed with code that was compiled without.
IN_USE = (numba.__version__, *_OPTIONS, _HAS_CALL_TEMPLATES, _HAS_LIBRARIES, HAS_BLOCKS)


def helper_dispatcher(function: Callable[..., Any], *, inline: bool = False, allocates: bool = False) -> Any:
    """For calls from compiled code. It counts references only if it ``allocates``."""
    # An option that is left unset is inherited from the caller, so False is passed too.
    options = _options(_nrt=allocates, no_cpython_wrapper=True, forceinline=inline)
    if _HAS_LIBRARIES:
        options["pipeline_class"] = _HelperCompiler
    compiled: Any = numba.njit(**options)(function)
    if _HAS_CALL_TEMPLATES:  # Numba would compile a fresh copy for every constant that a caller passes.
        typed = compiled.get_call_template
        compiled.get_call_template = lambda args, kws: typed(tuple(map(numba.types.unliteral, args)), kws)
    return compiled


def kernel_dispatcher(function: Callable[..., Any], cache: Path | None) -> Any:
    """For calls from Python, and kept in ``cache`` if that can be done."""
    options: dict[str, Any] = _options(_nrt=False) | {"nogil": True}
    compiled: Any = _cached(function, cache, options) or numba.njit(**options)(function)
    if _HAS_CALL_TEMPLATES:  # Other kernels call it as a helper, which takes 15% off an environment's first step.
        as_helper = helper_dispatcher(function)
        compiled.get_call_template = as_helper.get_call_template
        compiled.get_overload = as_helper.get_overload
    return compiled


def _options(**private: bool) -> dict[str, Any]:
    """The options for `numba.njit`, without the private ones that this release lacks."""
    private["no_cfunc_wrapper"] = True
    return {"error_model": "numpy"} | {option: value for option, value in private.items() if option in _OPTIONS}


def _with_large_frame(function: F) -> F:
    """Have CPython set aside one large block for the frames of all that ``function`` calls.

    It otherwise maps and unmaps a small block whenever the stack crosses a multiple of 16 kB, as Numba's deep
    recursion does all the time. An environment's first step then has 230,000 page faults in place of 36,000,
    and takes 40% longer.
    """
    function.__code__ = function.__code__.replace(co_stacksize=2**16)
    return function


if _HAS_LIBRARIES:

    class _HelperLibrary(_codegen.JITCodeLibrary):  # type: ignore[name-defined]
        """A helper's LLVM code, which is optimised and made into machine code only as part of a kernel.

        Numba does both for every function together with all that it calls, so a helper eight calls deep goes
        through LLVM nine times. Without this class, a first ``qbench compare two-server`` takes 40% longer.
        """

        _final_module: Any

        def _optimize_final_module(self) -> None:
            module = self._shared_module = self._final_module  # What callers link in.
            for function in module.functions:
                if function.linkage == binding.Linkage.external and not function.is_declaration:
                    function.linkage = binding.Linkage.linkonce_odr  # It may be linked in by several routes.
            # What is left to compile. Numba writes to the exported variables, so they must exist.
            hidden = (binding.Linkage.internal, binding.Linkage.private)
            exported = [each for each in module.global_variables if not (each.is_declaration or each.linkage in hidden)]
            self._final_module = binding.parse_assembly("\n".join(map(str, exported)))

    class _HelperCompiler(_compiler.Compiler):  # type: ignore[name-defined]
        @_with_large_frame
        def compile_extra(self, function: Callable[..., Any]) -> Any:
            self.state.library = _HelperLibrary(self.state.targetctx.codegen(), function.__qualname__)
            return super().compile_extra(function)


def _cached(function: Callable[..., Any], folder: Path | None, options: dict[str, Any]) -> Any:
    """None unless the cache is in ``folder``. Anywhere else, it would outlive edits to what the function calls."""
    if folder is None or not _HAS_CACHE_DIR:
        return None
    before = _config.CACHE_DIR
    _config.CACHE_DIR = str(folder)
    try:
        compiled: Any = numba.njit(cache=True, **options)(function)
        _survive_failed_saves(compiled._cache)
        return compiled if Path(compiled.stats.cache_path).is_relative_to(folder) else None
    except (RuntimeError, OSError, AttributeError):
        return None
    finally:
        _config.CACHE_DIR = before


def _survive_failed_saves(cache: Any) -> None:
    """Numba saves a kernel after compiling it, and raises if the disk or the quota is full."""
    save, forget = cache.save_overload, cache.flush

    def save_if_possible(signature: object, result: object) -> None:
        try:
            save(signature, result)
        except OSError:
            with suppress(OSError):
                forget()  # The index is written first, and may now name an old file with another signature's code.

    cache.save_overload = save_if_possible


def entry_point(compiled: Any, example: tuple[object, ...]) -> Callable[..., Any]:
    """The machine code for arguments typed like ``example``, or else the dispatcher itself."""
    if not (COMPILING and _HAS_ENTRY_POINTS):
        return compiled
    entry = compiled.compile(tuple(map(numba.typeof, example)))
    return entry if callable(entry) else compiled


def watching_compiles(notify: Callable[[], object]) -> AbstractContextManager[object]:
    """Call ``notify`` whenever a compilation starts, if Numba tells of that."""
    if not _HAS_EVENTS:
        return nullcontext()

    class Listener(_event.Listener):  # type: ignore[name-defined]
        def on_start(self, _: object) -> None:
            notify()

        def on_end(self, _: object) -> None:
            pass

    return _event.install_listener("numba:compile", Listener())


def cache_setting() -> str | None:
    """The user's own choice of Numba's cache folder."""
    return getattr(_config, "CACHE_DIR", None) or os.environ.get("NUMBA_CACHE_DIR")


def thread_setting() -> int:
    """``NUMBA_NUM_THREADS``, or every core. The public ``get_num_threads`` would start Numba's own pool."""
    setting = getattr(_config, "NUMBA_NUM_THREADS", None) or os.environ.get("NUMBA_NUM_THREADS")
    return int(setting or os.cpu_count() or 1)


class Blocks:
    """Emits loads and stores of ``width`` adjacent elements, given `HAS_BLOCKS`. Nothing checks their bounds."""

    def __init__(self, context: Any, builder: Any, width: int) -> None:
        self.context = context
        self.builder = builder
        self.width = width

    def pointer(self, kind: Any, array: Any, index: Any) -> Any:
        data = self.context.make_array(kind)(self.context, self.builder, array).data
        block = ir.VectorType(self.context.get_data_type(kind.dtype), self.width)
        return self.builder.bitcast(self.builder.gep(data, [index]), block.as_pointer())

    def load(self, kind: Any, array: Any, index: Any) -> Any:
        return self.builder.load(self.pointer(kind, array, index), align=8)

    def store(self, kind: Any, array: Any, index: Any, value: Any) -> None:
        self.builder.store(value, self.pointer(kind, array, index), align=8)

    def repeated(self, value: Any) -> Any:
        empty = ir.VectorType(value.type, self.width)(None)
        zeros = ir.VectorType(ir.IntType(32), self.width)(None)
        return self.builder.shuffle_vector(self.builder.insert_element(empty, value, ir.IntType(32)(0)), empty, zeros)

    def _add_product(self, total: Any, weight: Any, terms: Any) -> None:
        """As one instruction, where the processor has it."""
        product = self.builder.fmul(weight, terms, flags=["contract"])
        self.builder.store(self.builder.fadd(self.builder.load(total), product, flags=["contract"]), total)

    def weighted_sum(self, kinds: Any, values: Any) -> Any:
        """Σ weights[j] · source[start + j · stride], from (source, start, stride, weights) and their types."""
        builder = self.builder
        source, start, stride, weights = values
        weights = self.context.make_array(kinds[3])(self.context, builder, weights)
        total = _cgutils.alloca_once_value(builder, ir.VectorType(ir.DoubleType(), self.width)(None))
        with _cgutils.for_range(builder, weights.nitems) as j:
            terms = self.load(kinds[0], source, builder.add(start, builder.mul(j.index, stride)))
            weight = self.repeated(builder.load(builder.gep(weights.data, [j.index])))
            self._add_product(total, weight, terms)
        return builder.load(total)

    def gathered_sum(self, kinds: Any, values: Any) -> Any:
        """constant + Σ weights[j] · source[start + index[j] · stride] for j in lo:hi, with the values in that order."""
        builder = self.builder
        constant, source, start, stride, weights, index, lo, hi = values
        weights = self.context.make_array(kinds[4])(self.context, builder, weights).data
        index = self.context.make_array(kinds[5])(self.context, builder, index).data
        total = _cgutils.alloca_once_value(builder, ir.VectorType(ir.DoubleType(), self.width)(None))
        with _cgutils.for_range(builder, hi, start=lo) as j:
            offset = builder.mul(builder.load(builder.gep(index, [j.index])), stride)
            terms = self.load(kinds[1], source, builder.add(start, offset))
            weight = self.repeated(builder.load(builder.gep(weights, [j.index])))
            self._add_product(total, weight, terms)
        return builder.fadd(builder.load(total), self.repeated(constant))
