"""A symmetric sparse operator whose pattern is concrete, as a table of each node's neighbours.

Graphs and sparse matrices take this form where they can. It needs gathers only, which are several
times faster than the scatter that a list of edges needs.
"""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fedjax._core import checks
from fedjax._core.arrays import sum_of
from fedjax._core.pytree import pytree
from fedjax._core.types import AnyArray
from fedjax._equation.operator import Operator
from fedjax._space.matrix import along_rows

# The most slots in a column of the table. Each slot is one more gather in the program.
_MAX_SLOTS = 12
# The power iterations with which `tight_spectral_radius` improves its bound.
_POWER_STEPS = 4


@pytree
class Neighbours(Operator):
    """(A v)ᵢ = Σⱼ wᵢⱼ (vⱼ − vᵢ), summed down the columns of a table.

    Column i lists the neighbours of node i. It has about as many slots as the mean degree, so that
    a hub does not inflate the table. A node with more neighbours owns overflow columns, which
    follow the nodes' own. Only their sums are scattered:

        flow[c] = Σₛ weights[s, c] (v[neighbours[s, c]] − v[the owner of c]),
        (A v)ᵢ = flow[i] + the flows of the overflow columns that i owns.

    With two slots, the star with the edges 0–1, 0–2 and 0–3 has this table. An empty slot, in
    brackets, names the column's owner and has weight zero.

        owner     0    1    2    3  |  0
        slot 0    1    0    0    0  |  3
        slot 1    2   (1)  (2)  (3) | (0)
    """

    weights: Float[AnyArray, "slots columns"]
    neighbours: Int[AnyArray, "slots columns"]
    overflow_owners: Int[AnyArray, " overflow"]  # In ascending order.

    @classmethod
    def of(
        cls, rows: np.ndarray, columns: np.ndarray, weights: AnyArray, size: int
    ) -> "Neighbours":
        """From the links `rows[i]` → `columns[i]` among `size` nodes, listed in both directions.

        Only the `weights` may be traced.
        """
        link_count = len(rows)
        degree = np.bincount(rows, minlength=size)
        slots = int(np.clip(np.ceil(link_count / size), 1, _MAX_SLOTS))
        overflow_count = np.maximum(degree - 1, 0) // slots
        overflow_owners = np.repeat(np.arange(size, dtype=np.int32), overflow_count)

        # Sort the links by node. A node's link number `rank` goes to slot `rank % slots` in its
        # column number `rank // slots`, where 0 is its own column and the rest overflow.
        order = np.argsort(rows, kind="stable")
        node = rows[order]
        first_link = np.cumsum(degree) - degree
        first_overflow = size + np.cumsum(overflow_count) - overflow_count
        rank = np.arange(link_count) - first_link[node]
        nth_column, slot = np.divmod(rank, slots)
        table_column = np.where(nth_column == 0, node, first_overflow[node] + nth_column - 1)

        owners = np.r_[np.arange(size), overflow_owners].astype(np.int32)
        neighbours = np.tile(owners, (slots, 1))
        neighbours[slot, table_column] = columns[order]
        # The weights enter by one gather. Empty slots point to a zero that is appended to them.
        links = np.full(neighbours.shape, link_count, np.int32)
        links[slot, table_column] = order
        xp: ModuleType = np if checks.is_concrete(weights) else jnp
        return cls(xp.pad(xp.asarray(weights), (0, 1))[links], neighbours, overflow_owners)

    def __call__(self, v: Array) -> Array:
        def gather(nodes: AnyArray) -> Array:
            return v.at[nodes].get(mode="promise_in_bounds", wrap_negative_indices=False)

        def flow(at_owners: Array, columns: slice) -> Array:
            weights = self.weights[:, columns].astype(v.dtype)
            slots = zip(weights, self.neighbours[:, columns], strict=True)
            return sum_of([along_rows(w, v) * (gather(nodes) - at_owners) for w, nodes in slots])

        result = flow(v, slice(len(v)))
        if not len(self.overflow_owners):
            return result
        overflow = flow(gather(self.overflow_owners), slice(len(v), None))
        return result.at[self.overflow_owners].add(overflow, indices_are_sorted=True)

    @property
    def keeps_constants(self) -> bool:
        return True

    def transposed(self, v: Array) -> Array:
        return self(v)


def tight_spectral_radius(
    rows: np.ndarray, columns: np.ndarray, entries: np.ndarray, size: int
) -> float:
    """A bound on the spectral radius of a matrix in coordinate form, sharper than Gershgorin's.

    For every positive vector x, ρ(A) ≤ ρ(|A|) ≤ maxᵢ (|A| x)ᵢ / xᵢ (Collatz and Wielandt). x = 1
    gives Gershgorin's bound, and power iteration on |A| moves x towards the best choice.
    """
    magnitudes = np.abs(entries, dtype=float)
    x, bound = np.ones(size), np.inf
    for _ in range(_POWER_STEPS):
        product = np.bincount(rows, magnitudes * x[columns], size)
        bound = min(bound, (product / x).max())
        x = product / max(product.max(), 1e-300) + 1e-9  # Positive even where a row is empty.
    return float(bound)
