"""A model as part of a module's static structure."""

import dataclasses

import jax
import numpy as np
from jaxtyping import PyTree


@dataclasses.dataclass(frozen=True, repr=False)
class Constant:
    """A pytree of concrete arrays, made hashable so that Flax takes it for configuration."""

    structure: jax.tree_util.PyTreeDef
    leaves: tuple[tuple[tuple[int, ...], np.dtype, bytes], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Constant":
        arrays = map(np.asarray, jax.tree.leaves(tree))
        return cls(jax.tree.structure(tree), tuple((a.shape, a.dtype, a.tobytes()) for a in arrays))

    def value(self) -> PyTree:
        arrays = [np.frombuffer(data, dtype).reshape(shape) for shape, dtype, data in self.leaves]
        return jax.tree.unflatten(self.structure, arrays)

    def __repr__(self) -> str:
        return repr(jax.tree.map(lambda a: a.tolist() if a.size < 10 else a, self.value()))
