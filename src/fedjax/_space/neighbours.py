"""A symmetric sparse operator whose pattern is known, as a table of each node's neighbours."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fedjax._core import checks
from fedjax._core.arrays import sum_of
from fedjax._core.pytree import pytree
from fedjax._core.types import Numbers
from fedjax._equation.operator import Operator
from fedjax._space.matrix import along_rows

_MAX_WIDTH = 12
_POWER_STEPS = 4


@pytree
class Neighbours(Operator):
    """(A v)ᵢ = Σⱼ wᵢⱼ (vⱼ − vᵢ), by gathers, which are several times faster than a scatter.

    The tables have a column for each node. A node with more neighbours than fit there owns further
    columns, and only their sums are scattered.
    """

    weights: Numbers
    others: Numbers
    owners: Numbers

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, weights: Numbers, size: int) -> "Neighbours":
        """From the links in both directions. Only their weights may be traced."""
        order, counts = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=size)
        width = int(np.clip(np.ceil(len(rows) / size), 1, _MAX_WIDTH))
        extra = np.maximum(counts - 1, 0) // width
        owners, node = np.repeat(np.arange(size, dtype=np.int32), extra), rows[order]
        part, slot = np.divmod(np.arange(len(rows)) - (np.cumsum(counts) - counts)[node], width)
        column = np.where(part, size + (np.cumsum(extra) - extra)[node] + part - 1, node)
        # An empty slot holds one more link, of weight zero, to the node itself.
        links = np.full((width, size + len(owners)), len(rows), np.int32)
        others = np.tile(np.r_[np.arange(size), owners].astype(np.int32), (width, 1))
        links[slot, column], others[slot, column] = order, columns[order]
        xp = np if checks.is_concrete(weights) else jnp
        return cls(xp.pad(xp.asarray(weights), (0, 1))[links], others, owners)

    def __call__(self, v: Array) -> Array:
        def at(nodes: Numbers) -> Array:
            return v.at[nodes].get(mode="promise_in_bounds", wrap_negative_indices=False)

        def flow(own: Array, columns: slice) -> Array:
            pairs = zip(
                self.weights[:, columns].astype(v.dtype), self.others[:, columns], strict=True
            )
            return sum_of([along_rows(w, v) * (at(others) - own) for w, others in pairs])

        result = flow(v, slice(len(v)))
        if not len(self.owners):
            return result
        further = flow(at(self.owners), slice(len(v), None))
        return result.at[self.owners].add(further, indices_are_sorted=True)

    def transposed(self, v: Array) -> Array:
        return self(v)


def tight_radius(rows: np.ndarray, columns: np.ndarray, entries: np.ndarray, size: int) -> float:
    """A bound on a matrix's eigenvalues: max (|A| x)ᵢ / xᵢ holds for every positive x."""
    x, entries, bound = np.ones(size), np.abs(entries, dtype=float), np.inf
    for _ in range(_POWER_STEPS):
        product = np.bincount(rows, entries * x[columns], size)
        bound = min(bound, (product / x).max())
        x = product / max(product.max(), 1e-300) + 1e-9
    return float(bound)
