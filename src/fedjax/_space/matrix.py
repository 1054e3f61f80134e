"""A user's dense or sparse matrix, as an operator on the first axis of the state.

Beside A v, both classes give what the input checks and the bounds on the spectral radius need.
Those methods stay in NumPy if the matrix's arrays are NumPy's, and then compile nothing.
"""

from types import ModuleType
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fedjax._core import checks
from fedjax._core.arrays import absolute
from fedjax._core.pytree import pytree, static
from fedjax._core.types import AnyArray, ArrayT
from fedjax._equation.operator import Operator
from fedjax._space.hubs import Copies


class Coordinates(NamedTuple):
    """A concrete matrix as a list: A[rows[i], columns[i]] holds entries[i]."""

    rows: np.ndarray
    columns: np.ndarray
    entries: np.ndarray


def along_rows(vector: ArrayT, like: AnyArray) -> ArrayT:
    """`vector`, shaped to broadcast along the first axis of `like`."""
    return cast(ArrayT, vector.reshape((-1,) + (1,) * (like.ndim - 1)))


@pytree
class Dense(Operator):
    """A square array."""

    entries: Float[AnyArray, "size size"]

    @property
    def size(self) -> int:
        return len(self.entries)

    def __call__(self, v: Array) -> Array:
        # A cycle's long steps would amplify the errors of an accelerator's default precision.
        return jnp.tensordot(self.entries.astype(v.dtype), v, 1, precision=lax.Precision.HIGHEST)

    def diagonal(self) -> AnyArray:
        return self.entries.diagonal()

    def absolute_row_sums(self) -> AnyArray:
        return absolute(self.entries).sum(1)

    def closed(self, valid: AnyArray) -> "Dense":
        """As `Sparse.closed`."""
        xp: ModuleType = np if checks.is_concrete((self, valid)) else jnp
        entries = xp.where(valid[:, None], xp.asarray(self.entries), 0)
        return Dense(xp.where(valid, entries, 0) + xp.diag(xp.where(valid, 0, entries).sum(1)))

    def coordinates(self) -> Coordinates:
        """The entries that are not zero, for a concrete matrix."""
        entries = np.asarray(self.entries)
        rows, columns = entries.nonzero()
        return Coordinates(rows, columns, entries[rows, columns])

    def asymmetry(self) -> float:
        """The largest entry of |A − Aᵀ|, for a concrete matrix."""
        entries = np.asarray(self.entries)
        return abs(entries - entries.T).max()


@pytree
class Sparse(Operator):
    """A square matrix in coordinate form.

    Repeated positions add up. Positions beyond `size` are ignored: JAX's BCOO pads with them.
    """

    entries: Float[AnyArray, " stored"]
    rows: Int[AnyArray, " stored"]
    columns: Int[AnyArray, " stored"]
    size: int = static()

    def __call__(self, v: Array) -> Array:
        gathered = v.at[self.columns].get(mode="fill", fill_value=0)
        products = along_rows(self.entries.astype(v.dtype), v) * gathered
        return jnp.zeros_like(v).at[self.rows].add(products, mode="drop")

    def _row_sums(self, values: AnyArray) -> AnyArray:
        if isinstance(values, np.ndarray):
            return np.bincount(self.rows, values, self.size)[: self.size]
        return jax.ops.segment_sum(values, self.rows, self.size)

    def diagonal(self) -> AnyArray:
        return self._row_sums(self.entries * (self.rows == self.columns))

    def absolute_row_sums(self) -> AnyArray:
        return self._row_sums(absolute(self.entries))

    def closed(self, valid: AnyArray) -> "Sparse":
        """The matrix without links to rows that are not `valid`. Those rows become zero.

        A link aᵢⱼ (vⱼ − vᵢ) closes when its entry moves to the diagonal, which keeps the row's sum.
        """
        xp: ModuleType = np if checks.is_concrete((self, valid)) else jnp
        entries, rows, columns = map(xp.asarray, (self.entries, self.rows, self.columns))
        entries = xp.where(xp.take(valid, rows, mode="clip"), entries, 0)
        stays = xp.take(valid, columns, mode="clip") | (columns >= self.size)
        return Sparse(entries, rows, xp.where(stays, columns, rows), self.size)

    def with_split_hubs(self) -> Operator:
        """The same product, with less rounding in long rows and columns."""
        xp: ModuleType = np if checks.is_concrete((self.rows, self.columns)) else jnp
        ends = xp.concatenate([xp.asarray(self.rows), xp.asarray(self.columns)]).astype(np.int32)
        is_stored = (ends < self.size).reshape(2, -1).all(0)
        copies, ends = Copies.of(xp.minimum(ends, self.size - 1), xp.arange(len(ends)), self.size)
        rows, columns = xp.where(is_stored, ends.reshape(2, -1), copies.size)
        return copies.around(Sparse(self.entries, rows, columns, copies.size))

    def coordinates(self) -> Coordinates:
        """The entries without the padding, for a concrete matrix."""
        rows, columns, entries = map(np.asarray, (self.rows, self.columns, self.entries))
        inside = (rows < self.size) & (columns < self.size)
        return Coordinates(rows[inside], columns[inside], entries[inside])

    def asymmetry(self) -> float:
        """The largest entry of |A − Aᵀ|, for a concrete matrix."""
        rows, columns = np.asarray(self.rows, np.int64), np.asarray(self.columns, np.int64)
        # (i, j) and (j, i) get one key and opposite signs, so their sum is A[i, j] − A[j, i].
        keys = np.minimum(rows, columns) * (self.size + 1) + np.maximum(rows, columns)
        signed = np.asarray(self.entries) * np.sign(rows - columns)
        _, groups = np.unique(keys, return_inverse=True)
        return np.abs(np.bincount(groups, signed)).max()


def as_matrix(name: str, matrix: object) -> Dense | Sparse:
    """An array, a SciPy sparse matrix, or a JAX BCOO or BCSR one, as an operator."""
    # Sparse types are told by their methods, so that their libraries need not be imported.
    if not (hasattr(matrix, "tocoo") or hasattr(matrix, "todense")):
        array = checks.real_array(name, matrix)
        _require_square(name, array.shape)
        return Dense(_floating(name, array))
    return _as_sparse(name, matrix)


def _as_sparse(name: str, matrix: Any) -> Sparse:
    """`matrix` is SciPy's or JAX's. Their classes share no type, hence `Any`."""
    _require_square(name, matrix.shape)
    if hasattr(matrix, "tocoo"):
        matrix = matrix.tocoo()
        entries, rows, columns = matrix.data, matrix.row, matrix.col
    else:
        with jax.ensure_compile_time_eval():  # A concrete matrix stays so inside `jit`.
            matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
            if getattr(matrix, "n_sparse", None) != 2:
                raise TypeError(
                    f"{name} must be a BCOO or BCSR matrix without batch or dense axes, got "
                    f"{matrix!r}. Convert it with BCOO.fromdense, and batch with jax.vmap."
                )
            entries, rows, columns = matrix.data, matrix.indices[:, 0], matrix.indices[:, 1]
    if entries.size == 0:  # Store one zero, so that no reduction meets an empty array.
        entries, rows, columns = np.zeros(1), np.zeros(1, int), np.zeros(1, int)
    return Sparse(_floating(name, entries), rows, columns, matrix.shape[0])


def _require_square(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"{name} must be a square matrix, got shape {shape}.")


def _floating(name: str, entries: AnyArray) -> AnyArray:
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
            "For M⁻¹K, as on a mesh, pass the symmetric K, and the diagonal of M as mass=. "
            "For a random walk, pass GraphLaplacian(normalize='random_walk')."
        )
