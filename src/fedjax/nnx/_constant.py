"""Keeps a model in an NNX module as static configuration, and not as state.

NNX takes the arrays in a module for state, which goes into checkpoints, and needs all else to be
hashable. The part of a model that is not learned should be neither saved nor traced, so its arrays
are stored as bytes. Equal models then compare equal, and share one compiled program.
"""

import dataclasses

import jax
import numpy as np
from jaxtyping import PyTree


@dataclasses.dataclass(frozen=True, repr=False)
class Constant:
    """A pytree of concrete arrays, made hashable so that Flax takes it for configuration."""

    structure: jax.tree_util.PyTreeDef
    # Each array's shape, dtype and data. Plain tuples, since users' pickles hold them so.
    leaves: tuple[tuple[tuple[int, ...], np.dtype, bytes], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Constant":
        arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]
        leaves = tuple((array.shape, array.dtype, array.tobytes()) for array in arrays)
        return cls(jax.tree.structure(tree), leaves)

    def value(self) -> PyTree:
        """The tree again, with NumPy arrays as its leaves."""
        arrays = [np.frombuffer(data, dtype).reshape(shape) for shape, dtype, data in self.leaves]
        return jax.tree.unflatten(self.structure, arrays)

    def __repr__(self) -> str:
        return repr(jax.tree.map(lambda a: a.tolist() if a.size < 10 else a, self.value()))
