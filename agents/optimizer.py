"""SOAP: Adam in the eigenbasis of each layer's gradients (Vyas et al., 2024).

A decision turns on a small difference between two large values, so the networks must fit far more closely than
plain Adam gets in a few thousand steps. Layers this small make the eigenvectors cheap.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

_BETA1 = 0.9  # the decay of the first moment
_BETA2 = 0.99  # that of the second moment, and of the gradient's covariances
_PRECONDITION_EVERY = 16  # steps between two eigendecompositions
_MAX_SIDE = 513  # A longer side of a layer is not rotated: its eigenvectors would take longer than all else.
_MAX_GRADIENT = 1e15  # Its sums of squares still fit a float.
_EPSILON = 1e-5  # Relative to the largest gradient. Directions with rounding errors alone stay put.


class Soap(torch.optim.Optimizer):
    """For a stack of linear layers. Each one's bias is treated as one more column of its weights.

    Checkpoints store each layer's state under these keys: ``mean`` and ``square`` are Adam's first and second moments,
    ``spread0`` and ``spread1`` the paper's L and R (the moving averages of G Gᵀ and Gᵀ G), and ``basis0`` and
    ``basis1`` their eigenvectors.
    """

    def __init__(self, layers: nn.Sequential, learning_rate: float = 0.0) -> None:
        groups = [{"params": [layer.weight, layer.bias]} for layer in layers if isinstance(layer, nn.Linear)]
        super().__init__(groups, {"lr": learning_rate})
        for group in self.param_groups:
            weight = group["params"][0]
            shape = (weight.shape[0], weight.shape[1] + 1)
            state = {"step": torch.zeros(()), "mean": torch.zeros(shape), "square": torch.zeros(shape)}
            for side, size in enumerate(shape):
                if size <= _MAX_SIDE:
                    state |= {f"spread{side}": torch.zeros(size, size), f"basis{side}": torch.eye(size)}
            self.state[weight] = state

    def tensors(self) -> dict[str, Tensor]:
        """The state of every layer, not copied."""
        states = (self.state[group["params"][0]] for group in self.param_groups)
        return {f"{i}.{name}": value for i, state in enumerate(states) for name, value in state.items()}

    def descend(self, loss: Tensor, learning_rate: float) -> None:
        """Take one gradient step on ``loss``."""
        for group in self.param_groups:
            group["lr"] = learning_rate
        self.zero_grad()
        loss.backward()
        self.step()

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            weight, bias = group["params"]
            gradient = torch.cat([weight.grad, bias.grad[:, None]], dim=1)
            gradient.nan_to_num_().clamp_(-_MAX_GRADIENT, _MAX_GRADIENT)
            change = _direction(self.state[weight], gradient)
            weight.sub_(change[:, :-1], alpha=group["lr"])
            bias.sub_(change[:, -1], alpha=group["lr"])


def _direction(state: dict[str, Tensor], gradient: Tensor) -> Tensor:
    step = int(state["step"].add_(1))
    for side, rows in enumerate((gradient, gradient.T)):
        if f"spread{side}" in state:
            state[f"spread{side}"].addmm_(rows, rows.T, beta=_BETA2, alpha=1 - _BETA2)
            if step % _PRECONDITION_EVERY == 1 or step < _PRECONDITION_EVERY // 2:
                _update_eigenbasis(state, side)
    bases = state.get("basis0"), state.get("basis1")
    inverses = [basis if basis is None else basis.T for basis in bases]
    rotated = _rotate(gradient, *bases)
    rms = state["square"].lerp_(rotated * rotated, 1 - _BETA2).sqrt()
    momentum = _rotate(state["mean"].lerp_(gradient, 1 - _BETA1), *bases)
    adam_step = momentum / rms.add_(_EPSILON * float(rms.max()) + 1e-20)
    bias_correction = math.sqrt(1 - _BETA2**step) / (1 - _BETA1**step)
    return _rotate(adam_step, *inverses).mul_(bias_correction)


def _rotate(matrix: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    matrix = matrix if left is None else left.T @ matrix
    return matrix if right is None else matrix @ right


def _update_eigenbasis(state: dict[str, Tensor], side: int) -> None:
    covariance = state[f"spread{side}"].double()
    regularised = covariance / (covariance.trace() + 1e-30) + 1e-9 * torch.eye(len(covariance))
    basis = torch.linalg.eigh(regularised).eigenvectors.float()
    overlap = (state[f"basis{side}"].T @ basis).square()  # It carries the second moment over to the new basis.
    second_moment = state["square"]
    second_moment.copy_(overlap.T @ second_moment if side == 0 else second_moment @ overlap)
    state[f"basis{side}"].copy_(basis)
