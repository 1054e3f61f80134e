"""Splits hubs into copies, so that no sum over a node's links has many terms.

A scatter adds its terms one by one, and n like terms are then off by about n ε / 4: a thousandth
at a hub of 50,000 links in float32. So a hub shares its links with copies of itself, whose sums are
added to its own in a tree. With P for the map that copies values, the operator is Pᵀ A P, where A
acts on nodes and copies alike. Autodiff swaps P and Pᵀ, so a gradient's sums are short too.
"""

import itertools
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from fedjax._core import checks
from fedjax._core.arrays import is_static_shape
from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import AnyArray
from fedjax._equation.operator import Operator

# A node or a copy keeps up to about twice this many links.
_LINKS_PER_COPY = 100


@pytree
class Copies:
    """The tree of copies. They are numbered after the nodes, level by level, the leaves first.

    Attributes:
        parents: For each level, the node or the copy of a later level to which each copy belongs.
    """

    parents: tuple[Int[AnyArray, " copies"], ...]
    nodes: int = static()

    @classmethod
    def of(cls, ends: AnyArray, keys: AnyArray, nodes: int) -> tuple["Copies", AnyArray]:
        """The copies for links that end at the nodes `ends`, and the links' new ends.

        A hub's links are dealt out by their integer `keys`. Equal keys go to the same copy.
        """
        levels, size = [], nodes
        while True:
            new_ends, ends = _deal(ends, keys, nodes, first_copy=size)
            levels.append(new_ends)
            if not len(ends):
                return cls(tuple(levels[1:]), nodes), levels[0]
            size, keys = size + len(ends), np.arange(len(ends))

    @property
    def size(self) -> int:
        """The number of nodes and copies."""
        return self.nodes + sum(map(len, self.parents))

    def spread(self, v: Array) -> Array:
        """P v: the nodes' values, and then those of their copies."""
        v = jnp.pad(v, [(0, self.size - self.nodes)] + [(0, 0)] * (v.ndim - 1))
        for rows, parents in reversed(self._levels()):
            v = v.at[rows].set(v[parents])
        return v

    def collect(self, v: Array) -> Array:
        """Pᵀ v: for each node, the sum of its own value and those of its copies."""
        for rows, parents in self._levels():
            v = v.at[parents].add(v[rows])
        return v[: self.nodes]

    def around(self, operator: Operator) -> Operator:
        """Pᵀ A P, for an `operator` A on nodes and copies."""
        return SplitHubs(operator, self) if self.parents else operator

    def _levels(self) -> list[tuple[slice, AnyArray]]:
        starts = list(itertools.accumulate(map(len, self.parents), initial=self.nodes))
        return list(zip(map(slice, starts, starts[1:]), self.parents, strict=True))


def _deal(ends: AnyArray, keys: AnyArray, nodes: int, first_copy: int) -> tuple[AnyArray, AnyArray]:
    """One level of the tree: the links' new ends, and the node of each copy."""
    if not is_static_shape((*ends.shape, nodes)) or len(ends) < 2 * _LINKS_PER_COPY:
        return ends, ends[:0]
    xp: ModuleType = np if checks.is_concrete((ends, keys)) else jnp
    links = np.bincount(ends, minlength=nodes) if xp is np else jnp.bincount(ends, length=nodes)
    copies = xp.maximum(links // _LINKS_PER_COPY - 1, 0)
    if xp is np and not copies.any():
        return ends, ends[:0]
    # Traced ends get room for the most copies that they can need. Spare ones have no links.
    room = {} if xp is np else {"total_repeat_length": len(ends) // _LINKS_PER_COPY}
    owners = xp.repeat(xp.arange(nodes, dtype=np.int32), copies, **room)
    # Knuth's multiplicative hash deals evenly whatever the keys' stride, and needs no sort.
    hashes = ((keys.astype(np.uint32) * np.uint32(2654435761)) >> 8).astype(np.int32)
    choice = hashes % (copies[ends] + 1)  # 0 is the node itself.
    before = first_copy + xp.cumsum(copies) - copies
    return xp.where(choice == 0, ends, before[ends] + choice - 1).astype(np.int32), owners


@pytree
class SplitHubs(Operator):
    """Pᵀ A P. It maps constants to zero if A does."""

    inner: Operator
    copies: Copies

    def __call__(self, v: Array) -> Array:
        return self.copies.collect(self.inner(self.copies.spread(v)))

    @property
    def keeps_constants(self) -> bool:
        return self.inner.keeps_constants

    def transposed(self, v: Array) -> Array:
        return self.copies.collect(self.inner.transposed(self.copies.spread(v)))

    def materialize(self) -> Operator:
        return replaced(self, inner=self.inner.materialize())
