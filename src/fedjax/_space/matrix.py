"""Dense and sparse matrices as operators on the first axis of the state."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fedjax._core import checks
from fedjax._core.pytree import pytree, static
from fedjax._core.types import Numbers, Unchecked
from fedjax._equation.operator import Operator


def along_rows(vector: Numbers, like: Numbers) -> Numbers:
    """`vector`, shaped to broadcast along the first axis of `like`."""
    return vector.reshape((-1,) + (1,) * (like.ndim - 1))


@pytree
class Dense(Operator):
    """A square array."""

    entries: Array

    @property
    def size(self) -> int:
        return len(self.entries)

    def __call__(self, v: Array) -> Array:
        # An accelerator's default precision would wreck the long steps.
        return jnp.tensordot(self.entries.astype(v.dtype), v, 1, precision=lax.Precision.HIGHEST)

    def diagonal(self) -> Numbers:
        return self.entries.diagonal()

    def absolute_row_sums(self) -> Numbers:
        return abs(self.entries).sum(1)

    def coordinates(self) -> tuple[Numbers, Numbers, Numbers]:
        rows, columns = self.entries.nonzero()
        return rows, columns, self.entries[rows, columns]

    def asymmetry(self) -> Numbers:
        return abs(self.entries - self.entries.T).max()


@pytree
class Sparse(Operator):
    """A square matrix in coordinate form. Repeated positions add up."""

    entries: Array
    rows: Array
    columns: Array
    size: int = static()

    def __call__(self, v: Array) -> Array:
        gathered = v.at[self.columns].get(mode="fill", fill_value=0)
        products = along_rows(self.entries.astype(v.dtype), v) * gathered
        return jnp.zeros_like(v).at[self.rows].add(products, mode="drop")

    def _row_sums(self, values: Numbers) -> Numbers:
        if isinstance(values, np.ndarray):
            return np.bincount(self.rows, values, self.size)[: self.size]
        return jax.ops.segment_sum(values, self.rows, self.size)

    def diagonal(self) -> Numbers:
        return self._row_sums(self.entries * (self.rows == self.columns))

    def absolute_row_sums(self) -> Numbers:
        return self._row_sums(abs(self.entries))

    def coordinates(self) -> tuple[Numbers, Numbers, Numbers]:
        """The rows, columns and entries without padding, for NumPy leaves."""
        kept = (self.rows < self.size) & (self.columns < self.size)
        return self.rows[kept], self.columns[kept], self.entries[kept]

    def asymmetry(self) -> Numbers:
        """The largest entry of |A − Aᵀ|, for NumPy leaves."""
        rows, columns = self.rows.astype(np.int64), self.columns.astype(np.int64)
        pair = np.minimum(rows, columns) * (self.size + 1) + np.maximum(rows, columns)
        signed = np.asarray(self.entries) * np.sign(rows - columns)
        return np.abs(np.bincount(np.unique(pair, return_inverse=True)[1], signed)).max()


def as_matrix(name: str, matrix: Unchecked) -> Dense | Sparse:
    """An array, a SciPy sparse matrix, or a JAX BCOO or BCSR one, as an operator."""
    is_sparse = hasattr(matrix, "tocoo") or hasattr(matrix, "todense")
    if not is_sparse:
        matrix = checks.real_array(name, matrix)
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, got shape {matrix.shape}.")
    if not is_sparse:
        return Dense(_floating(name, matrix))
    if hasattr(matrix, "tocoo"):
        matrix = matrix.tocoo()
        entries, rows, columns = matrix.data, matrix.row, matrix.col
    else:
        with jax.ensure_compile_time_eval():
            matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
            if getattr(matrix, "n_sparse", None) != 2:
                raise TypeError(
                    f"{name} must be a BCOO or BCSR matrix without batch or dense axes, got "
                    f"{matrix!r}. Convert it with BCOO.fromdense, and batch with jax.vmap."
                )
            entries, rows, columns = matrix.data, matrix.indices[:, 0], matrix.indices[:, 1]
    if entries.size == 0:
        entries, rows, columns = np.zeros(1), np.zeros(1, int), np.zeros(1, int)
    return Sparse(_floating(name, entries), rows, columns, matrix.shape[0])


def _floating(name: str, entries: Numbers) -> Numbers:
    entries = checks.float_array(name, entries)
    return entries.astype(checks.working_dtype(entries.dtype), copy=False)


def require_symmetric(name: str, matrix: Dense | Sparse) -> None:
    """Refuse a concrete matrix that is not finite and symmetric."""
    matrix = jax.tree.map(np.asarray, matrix)
    checks.require_finite(name, matrix.entries, "Replace those entries.")
    asymmetry = matrix.asymmetry()
    if asymmetry > 1e-5 * np.abs(matrix.entries).max():
        raise ValueError(
            f"{name} is not symmetric: it differs from its transpose by up to {asymmetry:g}. "
            "For M⁻¹K, as on a mesh, pass the symmetric K, and the diagonal of M as mass= in "
            "evolve or trajectory. For a random walk, pass GraphLaplacian(normalize='random_walk')."
        )
