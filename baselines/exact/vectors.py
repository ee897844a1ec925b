"""The solver's two inner loops, on explicit vectors.

Rows are short, so the loops that LLVM vectorises by itself spend most of their time on overlap checks and
leftover elements. These work on whole blocks, keep sums in registers, and cover a row's end by letting the
last block overlap the one before. LLVM splits a block into whatever registers the processor has.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from qenv.jit import inlined, kernel
from qenv.model import Floats

Choices = NDArray[np.int32]
TIE = 1 + 1e-13  # Rounding must not decide between equal actions: the later one, with more of class 1, wins.


class _Blocks:
    """Emits loads and stores of ``width`` adjacent elements. Nothing checks their bounds."""

    def __init__(self, context: Any, builder: Any, width: int) -> None:
        self.context, self.builder, self.width = context, builder, width

    def pointer(self, kind: Any, array: Any, index: Any) -> Any:
        data = self.context.make_array(kind)(self.context, self.builder, array).data
        block = ir.VectorType(self.context.get_data_type(kind.dtype), self.width)
        return self.builder.bitcast(self.builder.gep(data, [index]), block.as_pointer())

    def load(self, kind: Any, array: Any, index: Any) -> Any:
        return self.builder.load(self.pointer(kind, array, index), align=8)

    def store(self, kind: Any, array: Any, index: Any, value: Any) -> None:
        self.builder.store(value, self.pointer(kind, array, index), align=8)

    def repeated(self, value: Any) -> Any:
        empty, zeros = ir.VectorType(value.type, self.width)(None), ir.VectorType(ir.IntType(32), self.width)(None)
        return self.builder.shuffle_vector(self.builder.insert_element(empty, value, ir.IntType(32)(0)), empty, zeros)

    def weighted_sum(self, kinds: Any, values: Any) -> Any:
        """Σ weights[j] · source[start + j · stride], from (source, start, stride, weights) and their types."""
        builder, (source, start, stride, weights) = self.builder, values
        weights = self.context.make_array(kinds[3])(self.context, builder, weights)
        total = cgutils.alloca_once_value(builder, ir.VectorType(ir.DoubleType(), self.width)(None))
        with cgutils.for_range(builder, weights.nitems) as j:
            terms = self.load(kinds[0], source, builder.add(start, builder.mul(j.index, stride)))
            weight = self.repeated(builder.load(builder.gep(weights.data, [j.index])))
            builder.store(builder.fadd(builder.load(total), builder.fmul(weight, terms)), total)
        return builder.load(total)


def _blend_block(width: int) -> Any:
    @intrinsic
    def block(_: Any, target: Any, i: Any, source: Any, start: Any, stride: Any, weights: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            blocks = _Blocks(context, builder, width)
            blocks.store(target, values[0], values[1], blocks.weighted_sum(signature.args[2:], values[2:]))

        return types.void(target, types.intp, source, types.intp, types.intp, weights), emit

    return block


def _keep_block(width: int) -> Any:
    @intrinsic
    def block(
        _: Any, best: Any, choices: Any, choice: Any, i: Any, source: Any, start: Any, stride: Any, weights: Any
    ) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            blocks, (bests, chosen, label, place) = _Blocks(context, builder, width), values[:4]
            old, new = blocks.load(best, bests, place), blocks.weighted_sum(signature.args[4:], values[4:])
            wins = builder.fcmp_ordered("<=", new, builder.fmul(old, blocks.repeated(ir.DoubleType()(TIE))))
            blocks.store(
                choices,
                chosen,
                place,
                builder.select(wins, blocks.repeated(label), blocks.load(choices, chosen, place)),
            )
            blocks.store(best, bests, place, builder.select(builder.fcmp_ordered("<", new, old), new, old))

        return types.void(best, choices, choices.dtype, types.intp, source, types.intp, types.intp, weights), emit

    return block


_blend_32, _blend_8, _blend_1 = map(_blend_block, (32, 8, 1))
_keep_32, _keep_8, _keep_1 = map(_keep_block, (32, 8, 1))


@kernel
def blend(target: Floats, source: Floats, start: int, stride: int, weights: Floats) -> None:
    """target[i] = Σ weights[j] · source[start + i + j · stride]. Arrays are contiguous and must not overlap."""
    n = len(target)
    for i in range(0, n - 31, 32):
        _blend_32(target, i, source, start + i, stride, weights)
    for i in range(n - n % 32, n * (n >= 8), 8):
        _blend_8(target, min(i, n - 8), source, start + min(i, n - 8), stride, weights)
    for i in range(n * (n < 8)):
        _blend_1(target, i, source, start + i, stride, weights)


@inlined
def keep_best(best: Floats, choices: Choices, choice: int, source: Floats, start: int, weights: Floats) -> None:
    """Lower best[i] to Σ weights[j] · source[start + i − j], and record ``choice`` wherever that is as good."""
    n = len(best)
    for i in range(0, n - 31, 32):
        _keep_32(best, choices, choice, i, source, start + i, -1, weights)
    for i in range(n - n % 32, n * (n >= 8), 8):
        _keep_8(best, choices, choice, min(i, n - 8), source, start + min(i, n - 8), -1, weights)
    for i in range(n * (n < 8)):
        _keep_1(best, choices, choice, i, source, start + i, -1, weights)
