"""The solver's inner loops, on explicit vectors.

Rows are short, so the loops that LLVM vectorises by itself spend most of their time on overlap checks and
leftover elements. These work on whole blocks, keep sums in registers, and cover a row's end by letting the
last block overlap the one before. LLVM splits a block into whatever registers the processor has.

Where Numba cannot emit blocks, plain loops do the same sums in the same order.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from qenv.scenario.model import Floats, Ints
from qenv.support.jit import helper, inlined, kernel
from qenv.support.numba_internals import HAS_BLOCKS, Blocks

Choices = NDArray[np.int32]
TIE = 1 + 1e-13  # Rounding must not decide between equal actions: the later one, with more of class 1, wins.


def _blend_block(width: int) -> Any:
    @intrinsic
    def block(_: Any, target: Any, i: Any, source: Any, start: Any, stride: Any, weights: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            blocks = Blocks(context, builder, width)
            blocks.store(target, values[0], values[1], blocks.weighted_sum(signature.args[2:], values[2:]))

        return types.void(target, types.intp, source, types.intp, types.intp, weights), emit

    return block


def _keep_block(width: int) -> Any:
    @intrinsic
    def block(
        _: Any, best: Any, choices: Any, choice: Any, i: Any, source: Any, start: Any, stride: Any, weights: Any
    ) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            blocks = Blocks(context, builder, width)
            bests, chosen, label, place = values[:4]
            old = blocks.load(best, bests, place)
            new = blocks.weighted_sum(signature.args[4:], values[4:])
            wins = builder.fcmp_ordered("<=", new, builder.fmul(old, blocks.repeated(ir.DoubleType()(TIE))))
            # Choices only rise, so this takes a maximum. Selecting between the old and the new one compiles to a
            # masked store, which under AVX2 on AMD processors took as long as all the sums.
            earlier = blocks.load(choices, chosen, place)
            offered = builder.select(wins, blocks.repeated(label), earlier.type(None))
            highest = builder.select(builder.icmp_signed(">", offered, earlier), offered, earlier)
            blocks.store(choices, chosen, place, highest)
            blocks.store(best, bests, place, builder.select(builder.fcmp_ordered("<", new, old), new, old))

        return types.void(best, choices, choices.dtype, types.intp, source, types.intp, types.intp, weights), emit

    return block


def _mix_block(width: int) -> Any:
    @intrinsic
    def block(
        _: Any,
        target: Any,
        at: Any,
        constant: Any,
        source: Any,
        start: Any,
        stride: Any,
        weights: Any,
        index: Any,
        lo: Any,
        hi: Any,
    ) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            blocks = Blocks(context, builder, width)
            blocks.store(target, values[0], values[1], blocks.gathered_sum(signature.args[2:], values[2:]))

        whole = types.intp
        return types.void(target, whole, types.float64, source, whole, whole, weights, index, whole, whole), emit

    return block


_mix_32, _mix_16, _mix_8 = map(_mix_block, (32, 16, 8))
_blend_32, _blend_8, _blend_1 = map(_blend_block, (32, 8, 1))
_keep_32, _keep_8, _keep_1 = map(_keep_block, (32, 8, 1))


def _blend_in_blocks(target: Floats, source: Floats, start: int, stride: int, weights: Floats) -> None:
    n = len(target)
    for i in range(0, n - 31, 32):
        _blend_32(target, i, source, start + i, stride, weights)
    if n < 8:
        for i in range(n):
            _blend_1(target, i, source, start + i, stride, weights)
    else:
        for i in range(n - n % 32, n, 8):
            _blend_8(target, min(i, n - 8), source, start + min(i, n - 8), stride, weights)


def _keep_in_blocks(best: Floats, choices: Choices, choice: int, source: Floats, start: int, weights: Floats) -> None:
    n = len(best)
    for i in range(0, n - 31, 32):
        _keep_32(best, choices, choice, i, source, start + i, -1, weights)
    if n < 8:
        for i in range(n):
            _keep_1(best, choices, choice, i, source, start + i, -1, weights)
    else:
        for i in range(n - n % 32, n, 8):
            _keep_8(best, choices, choice, min(i, n - 8), source, start + min(i, n - 8), -1, weights)


def _mix_in_blocks(
    target: Floats,
    at: int,
    count: int,
    source: Floats,
    start: int,
    stride: int,
    weights: Floats,
    index: Ints,
    lo: int,
    hi: int,
    constant: float,
) -> None:
    for i in range(0, count - 31, 32):
        _mix_32(target, at + i, constant, source, start + i, stride, weights, index, lo, hi)
    if count & 16:
        i = count & ~31
        _mix_16(target, at + i, constant, source, start + i, stride, weights, index, lo, hi)
    if count & 8:
        _mix_8(target, at + count - 8, constant, source, start + count - 8, stride, weights, index, lo, hi)


def _mix(
    target: Floats,
    at: int,
    count: int,
    source: Floats,
    start: int,
    stride: int,
    weights: Floats,
    index: Ints,
    lo: int,
    hi: int,
    constant: float,
) -> None:
    """target[at + i] = constant + Σ weights[j] · source[start + i + index[j] · stride], over j in lo:hi.

    ``count`` is a multiple of 8. A term may be the target's own element, but no other that is being written.
    """
    for i in range(count):
        total = 0.0
        for j in range(lo, hi):
            total += weights[j] * source[start + i + index[j] * stride]
        target[at + i] = total + constant


@helper
def _weighted_sum(source: Floats, start: int, stride: int, weights: Floats) -> float:
    # A stride may reach outside `source`, into another row of the array that it is cut from.
    terms = as_strided(source[start:], shape=(len(weights),), strides=(stride * source.itemsize,))
    total = 0.0
    for j in range(len(weights)):
        total += weights[j] * terms[j]
    return total


def _blend(target: Floats, source: Floats, start: int, stride: int, weights: Floats) -> None:
    """target[i] = Σ weights[j] · source[start + i + j · stride]. Arrays are contiguous and must not overlap."""
    for i in range(len(target)):
        target[i] = _weighted_sum(source, start + i, stride, weights)


def _keep_best(best: Floats, choices: Choices, choice: int, source: Floats, start: int, weights: Floats) -> None:
    """Lower best[i] to Σ weights[j] · source[start + i − j], and record ``choice`` wherever that is as good.

    No earlier choice is higher than this one.
    """
    for i in range(len(best)):
        value = _weighted_sum(source, start + i, -1, weights)
        if value <= best[i] * TIE:
            choices[i] = choice
        if value < best[i]:
            best[i] = value


blend = kernel(_blend_in_blocks if HAS_BLOCKS else _blend)
keep_best = inlined(_keep_in_blocks if HAS_BLOCKS else _keep_best)
mix = inlined(_mix_in_blocks if HAS_BLOCKS else _mix)
