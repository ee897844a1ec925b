"""The shared network, in NumPy. `agents.pretraining.network` is its twin in torch.

Every class passes through the same layers, and sees the others only through pooling (Deep Sets; Zaheer et al., 2017):

    h_k ← relu(W x_k)
    h_k ← h_k + U relu(V h_k + P [max_j h_j, Σ_j ω_j h_j])     once for each block

with ω the classes' shares of the load. A last layer gives the logits of each class's first and last job, per unit of
its size. Each matrix holds its bias as the last column.
"""

import functools
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qenv.scenario.model import Floats

FORMAT_VERSION = 1
WEIGHTS = Path(__file__).with_name("weights.npz")
Singles = NDArray[np.float32]


class Network:
    """``weights`` has the layers, and the range ``low`` to ``high`` of each feature in training."""

    def __init__(self, weights: Mapping[str, Singles]) -> None:
        self._weights = dict(weights)
        self._blocks = sum(name.startswith("inner") for name in weights)

    def _layer(self, name: str, inputs: Singles) -> Singles:
        """The first axis holds the units."""
        weights = self._weights[name]
        outputs = weights[:, :-1] @ inputs.reshape(len(inputs), -1)
        outputs += weights[:, -1:]
        return outputs.reshape(-1, *inputs.shape[1:])

    def _first_layer(self, features: Singles, columns: slice) -> Singles:
        """Some features' terms. Left to extrapolate, a network can stop serving a long queue, so they are clipped."""
        low, high = (self._weights[end][columns, None] for end in ("low", "high"))
        clipped = np.minimum(np.maximum(features.reshape(len(features), -1), low), high)
        return np.asarray(self._weights["first"][:, :-1][:, columns] @ clipped).reshape(-1, *features.shape[1:])

    def context(self, of_period: Singles) -> Singles:
        """The part of the first layer that all states of a period share."""
        return self._first_layer(of_period, slice(len(of_period))) + self._weights["first"][:, -1:, None]

    def __call__(self, context: Singles, of_states: Singles, class_weights: Floats) -> Singles:
        """(first or last job, class, state)."""
        hidden = self._first_layer(of_states, slice(-len(of_states), None))
        hidden += context
        np.maximum(hidden, 0, out=hidden)
        shares = class_weights.astype(np.float32)
        for block in range(self._blocks):
            summary = np.concatenate([hidden.max(axis=1), shares @ hidden])
            inner = self._layer(f"inner.{block}", hidden)
            inner += self._layer(f"pooled.{block}", summary)[:, None]
            hidden += self._layer(f"outer.{block}", np.maximum(inner, 0, out=inner))
        return self._layer("last", hidden)


@functools.cache
def shipped() -> Network:
    with np.load(WEIGHTS) as file:
        return Network(file)
