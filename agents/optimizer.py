"""SOAP: Adam in the eigenbasis of each layer's gradients (Vyas et al., 2024).

A decision turns on a small difference between two large values, so the networks must fit far more closely than
plain Adam gets in a few thousand steps. Layers this small make the eigenvectors cheap.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

_MOMENTUM, _MEMORY = 0.9, 0.99
_REFRESH = 16  # steps between two bases
_WIDEST = 513  # A longer side of a layer keeps its own axes: its eigenvectors would take longer than all else.
_LARGEST = 1e15  # gradient whose sums of squares still fit a float
_DAMPING = 1e-5  # Relative to the largest gradient. Directions with rounding errors alone stay put.


class Soap(torch.optim.Optimizer):
    """For a stack of linear layers. Each one's bias is treated as one more column of its weights."""

    def __init__(self, layers: nn.Sequential, learning_rate: float = 0.0) -> None:
        groups = [{"params": [layer.weight, layer.bias]} for layer in layers if isinstance(layer, nn.Linear)]
        super().__init__(groups, {"lr": learning_rate})
        for group in self.param_groups:
            weight = group["params"][0]
            shape = (weight.shape[0], weight.shape[1] + 1)
            state = {"step": torch.zeros(()), "mean": torch.zeros(shape), "square": torch.zeros(shape)}
            for side, size in enumerate(shape):
                if size <= _WIDEST:
                    state |= {f"spread{side}": torch.zeros(size, size), f"basis{side}": torch.eye(size)}
            self.state[weight] = state

    def tensors(self) -> dict[str, Tensor]:
        """All that it remembers, not copied."""
        states = (self.state[group["params"][0]] for group in self.param_groups)
        return {f"{i}.{name}": value for i, state in enumerate(states) for name, value in state.items()}

    def descend(self, loss: Tensor, learning_rate: float) -> None:
        for group in self.param_groups:
            group["lr"] = learning_rate
        self.zero_grad()
        loss.backward()
        self.step()

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            weight, bias = group["params"]
            gradient = torch.cat([weight.grad, bias.grad[:, None]], dim=1).nan_to_num_().clamp_(-_LARGEST, _LARGEST)
            change = _direction(self.state[weight], gradient)
            weight.sub_(change[:, :-1], alpha=group["lr"])
            bias.sub_(change[:, -1], alpha=group["lr"])


def _direction(state: dict[str, Tensor], gradient: Tensor) -> Tensor:
    step = int(state["step"].add_(1))
    for side, rows in enumerate((gradient, gradient.T)):
        if f"spread{side}" in state:
            state[f"spread{side}"].addmm_(rows, rows.T, beta=_MEMORY, alpha=1 - _MEMORY)
            if step % _REFRESH == 1 or step < _REFRESH // 2:
                _renew_basis(state, side)
    bases = state.get("basis0"), state.get("basis1")
    inverses = [basis if basis is None else basis.T for basis in bases]
    turned = _turn(gradient, *bases)
    size = state["square"].lerp_(turned * turned, 1 - _MEMORY).sqrt()
    mean = _turn(state["mean"].lerp_(gradient, 1 - _MOMENTUM), *bases)
    unbiased = math.sqrt(1 - _MEMORY**step) / (1 - _MOMENTUM**step)
    return _turn(mean / size.add_(_DAMPING * float(size.max()) + 1e-20), *inverses).mul_(unbiased)


def _turn(matrix: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    matrix = matrix if left is None else left.T @ matrix
    return matrix if right is None else matrix @ right


def _renew_basis(state: dict[str, Tensor], side: int) -> None:
    spread = state[f"spread{side}"].double()
    basis = torch.linalg.eigh(spread / (spread.trace() + 1e-30) + 1e-9 * torch.eye(len(spread))).eigenvectors.float()
    overlap = (state[f"basis{side}"].T @ basis).square()  # It carries the mean squares over to the new axes.
    square = state["square"]
    square.copy_(overlap.T @ square if side == 0 else square @ overlap)
    state[f"basis{side}"].copy_(basis)
