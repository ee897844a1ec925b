"""The shared network in torch. `baselines.pretrained.network` computes the same in NumPy, and explains it."""

import numpy as np
import torch
from torch import Tensor, nn


class SharedNetwork(nn.Module):
    """It standardises its inputs by ``mean`` and ``spread``, which `exported` folds into the first layer."""

    mean: Tensor
    spread: Tensor

    def __init__(self, mean: Tensor, spread: Tensor, width: int, blocks: int) -> None:
        super().__init__()
        self.register_buffer("mean", mean)
        self.register_buffer("spread", spread)
        self.first = nn.Linear(len(mean), width)
        self.pooled = nn.ModuleList(nn.Linear(2 * width, width) for _ in range(blocks))
        self.inner = nn.ModuleList(nn.Linear(width, width) for _ in range(blocks))
        self.outer = nn.ModuleList(nn.Linear(width, width) for _ in range(blocks))
        self.last = nn.Linear(width, 2)

    @property
    def layers(self) -> dict[str, nn.Linear]:
        return {name: layer for name, layer in self.named_modules() if isinstance(layer, nn.Linear)}

    def forward(self, features: Tensor, class_weights: Tensor) -> Tensor:
        """From (class, state, feature) and (class, state) to (class, state, first or last job)."""
        hidden = self.first((features - self.mean) / self.spread).relu()
        for pooled, inner, outer in zip(self.pooled, self.inner, self.outer, strict=True):
            summary = torch.cat([hidden.amax(dim=0), (class_weights[..., None] * hidden).sum(dim=0)], dim=1)
            hidden = hidden + outer((inner(hidden) + pooled(summary)).relu())
        return self.last(hidden)

    @torch.no_grad()
    def exported(self) -> dict[str, np.ndarray]:
        """Each layer's weights, with its bias as one more column."""
        weights = {name: torch.column_stack([layer.weight, layer.bias]) for name, layer in self.layers.items()}
        scaled = self.first.weight / self.spread
        weights["first"] = torch.column_stack([scaled, self.first.bias - scaled @ self.mean])
        return {name: value.numpy() for name, value in weights.items()}
