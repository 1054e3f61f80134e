"""The operator behind the second-order models on a grid: weighted links between pixels.

Scalar, directional and tensor diffusion differ only in which links they use and how they weigh
them. So they share this one operator, with its one fast kernel and its one hand-written gradient.
"""

import functools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from fedjax._backend.backend import Backend
from fedjax._backend.packing import GridPacking, opposite
from fedjax._core.arrays import in_series, sum_of
from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import AnyArray, Offset
from fedjax._equation.operator import Operator
from fedjax._space.grid import Grid


@pytree
class Stencil(Operator):
    """(A v)[p] = Σ w (v[q] − v[p]) − decay[p] v[p], summed over the links p–q.

    Both ends of a link use the same weight w, so A is symmetric.

    Attributes:
        weights: `weights[i][p]` belongs to the link from p to p + `offsets[i]`, and is zero where
            that link is closed.
        offsets: The directions of the links. Only one of an offset and its opposite is needed.
        packing: How the weights, and the arrays that A acts on, lie in memory.
        decay: The rate at which each pixel loses its value, or None for zero.
        has_stored_cotangent: Whether a VJP of A v gets a cotangent that already lies in memory.
    """

    weights: tuple[Array, ...]
    offsets: tuple[Offset, ...] = static()
    packing: GridPacking = static()
    decay: Array | None = None
    has_stored_cotangent: bool = static(default=False)

    @classmethod
    def from_weights(cls, grid: Grid, weights: dict[Offset, Array]) -> "Stencil":
        """The stencil with the given weights on the open links of `grid`."""
        masked = tuple(grid.is_open(offset).astype(w.dtype) * w for offset, w in weights.items())
        return cls(grid.packing.materialize_for_gradient(masked), tuple(weights), grid.packing)

    @classmethod
    def from_diffusivities(cls, grid: Grid, diffusivities: dict[Offset, Array]) -> "Stencil":
        """The stencil whose links have the diffusivities g, and so the weights g / length²."""
        weights = {offset: g / grid.squared_length(offset) for offset, g in diffusivities.items()}
        return cls.from_weights(grid, weights)

    @classmethod
    def isotropic(cls, grid: Grid, diffusivity: Array) -> "Stencil":
        """div(g ∇·) for a diffusivity g at the pixels: w = (g[p] + g[q]) / 2h² along each axis."""
        g = grid.materialize(diffusivity)
        weights = tuple(
            (grid.is_open(axis).astype(g.dtype) * g + grid.neighbour(g, axis)) * (0.5 / h**2)
            for axis, h in zip(grid.unit_offsets, grid.spacing, strict=True)
        )
        return cls(grid.packing.materialize_for_gradient(weights), grid.unit_offsets, grid.packing)

    @classmethod
    def harmonic(cls, grid: Grid, diffusivity: Array) -> "Stencil":
        """`isotropic` with the two half cells in series: w = 2 g[p] g[q] / (g[p] + g[q]) / h²."""
        g = grid.materialize(diffusivity)
        means = {axis: 2 * in_series(g, grid.neighbour(g, axis)) for axis in grid.unit_offsets}
        return cls.from_diffusivities(grid, means)

    def __call__(self, v: Array) -> Array:
        backend = self.packing.backend
        if backend.is_specialized:
            return backend.custom_vjp(_apply, _apply_vjp)(self, v)
        # With a checkpoint, autodiff's only residual is v, not its difference to each neighbour.
        return jax.checkpoint(_apply, prevent_cse=False)(self, v)

    def times(self, gain: AnyArray, v: Array) -> Array:
        def backward(primals: tuple[Stencil, AnyArray, Array], cotangent: Array) -> PyTree:
            # Autodiff would write gain · cotangent to memory, for the stencil to read. Scaling the
            # results instead costs no kernel of its own.
            stencil, gain, v = primals
            stencil_bar, v_bar = jax.tree.map(
                lambda x: gain * x, _apply_vjp((stencil, v), cotangent)
            )
            return stencil_bar, None, v_bar

        stencil = self.for_stored_cotangents()  # A scheme materializes each step's result.
        return self.packing.backend.custom_vjp(Operator.times, backward)(stencil, gain, v)

    def for_stored_cotangents(self) -> "Stencil":
        return replaced(self, has_stored_cotangent=True)

    @property
    def links(self) -> Iterator[tuple[Offset, Array]]:
        """Each offset with its weights."""
        return zip(self.offsets, self.weights, strict=True)

    @property
    def halo(self) -> int | None:
        return self.packing.halo(self.offsets)

    def for_backend(self, backend: Backend) -> tuple["Stencil", GridPacking]:
        reach = max(abs(step) for offset in self.offsets for step in offset)
        packing = backend.packing(replaced(self.packing, backend=backend), reach)
        packed = jax.tree.map(packing.pack, self)
        return replaced(packed, packing=packing), packing

    def materialize(self) -> "Stencil":
        return replaced(self, weights=self.packing.materialize(self.weights))

    def scaled(self, factor: Array) -> "Stencil":
        """factor · A, folded into the weights and the decay, so that no step pays for it."""
        leaf_shapes = {leaf.shape for leaf in jax.tree.leaves(self)}
        if len(leaf_shapes) == 1:
            factor = self.packing.backend.broadcast(factor, self.weights[0])
        return jax.tree.map(lambda leaf: factor * leaf, self)

    def damped(self, rate: AnyArray) -> "Stencil":
        return replaced(self, decay=rate if self.decay is None else self.decay + rate)

    def congruent(self, scale: Array) -> "Stencil":
        """S A S for S = diag(s), with s = `scale`, which is a stencil again.

        Split s[q] v[q] − s[p] v[p] into s[q] (v[q] − v[p]) + (s[q] − s[p]) v[p]. Then

            (S A S v)[p] = Σ w s[p] s[q] (v[q] − v[p]) + s[p] (A s)[p] v[p],

        so the new weights are w s[p] s[q], and the new decay is −s · A s.
        """
        weights = tuple(w * scale * self.packing.shift(scale, offset) for offset, w in self.links)
        return replaced(self, weights=weights, decay=-scale * self(scale))

    def removable_mean(self, v: Array) -> Array | float:
        """The mean c of each channel of `v`, or 0 where taking it out would not help.

        Without decay A sees only differences, so A (v − c) = A v for every c and all weights. A
        loop may thus run on v − c, and its rounding errors follow the variation of v, not its
        offset. Any c is correct; the tests below only choose one that rounds well.
        """
        if self.decay is not None:
            return 0.0
        total = functools.partial(jnp.sum, axis=self.packing.pixel_axes, keepdims=True)
        count = total((v != 0).astype(v.dtype))  # Leaves out margins and invalid pixels.
        mean = total(v) / jnp.maximum(count, 1)
        # If the mean comes from a few peaks, or v is mostly zero, then v − c is far larger than v
        # at most pixels, and they would lose their digits.
        is_typical = total((abs(v) > abs(mean) / 8).astype(v.dtype)) > count / 2
        is_dense = count > math.prod(self.packing.shape) / 4
        return jnp.where(is_typical & is_dense, mean, 0)

    def transposed(self, v: Array) -> Array:
        return self(v)

    def row_rates(self, like: Array) -> Array:
        rates = 2 * self.absolute_degree()
        return rates if self.decay is None else rates + abs(self.decay)

    def absolute_degree(self) -> Array:
        """Σ |w| over each pixel's links: with it as D, ρ(D⁻¹A) ≤ 2 for weights of any sign."""
        terms = [abs(w) + self.packing.shift(abs(w), opposite(offset)) for offset, w in self.links]
        return sum_of(terms)


# Both are under `jax.jit` so that they are traced once, however many steps use them.
@jax.jit
def _apply(stencil: Stencil, v: Array) -> Array:
    """A v. Each offset o, with its weights w, adds two terms at the pixel p:

        w[p] (v[p + o] − v[p]) + w[p − o] (v[p − o] − v[p]).

    The second is minus the first at p − o, but reusing that would make XLA write the flux to
    memory. Shifting only inputs, never a result, lets it fuse a whole step into one kernel.
    """
    packing = stencil.packing
    stencil, v = packing.backend.prevent_cse((stencil, v))
    terms = [] if stencil.decay is None else [-stencil.decay * v]
    for offset, weight in stencil.links:
        back = opposite(offset)
        terms.append(weight * (packing.shift(v, offset) - v))
        terms.append(packing.shift(weight, back) * (packing.shift(v, back) - v))
    return packing.clear_margins(sum_of(terms))


@jax.jit
def _apply_vjp(primals: tuple[Stencil, Array], cotangent: Array) -> tuple[Stencil, Array]:
    """The cotangents of the stencil and of v, given the cotangent c of A v.

    With Δx[p] = x[p + o] − x[p] for each offset o, summation by parts gives

        ⟨c, A v⟩ = −Σₒ Σₚ w[p] Δv[p] Δc[p] − Σₚ decay[p] v[p] c[p].

    Its derivatives are −Δv Δc for w, −v c for the decay, and A c for v. Like `_apply`, each shifts
    only inputs and so is one kernel. JAX's own transpose would shift products.
    """
    stencil, v = primals
    packing = stencil.packing
    if not stencil.has_stored_cotangent:  # Each kernel below reads its neighbours.
        cotangent = packing.backend.materialize(cotangent)

    def weight_cotangent(offset: Offset) -> Array:
        own_v, own_c = packing.backend.prevent_cse((v, cotangent))
        return (own_v - packing.shift(own_v, offset)) * (packing.shift(own_c, offset) - own_c)

    # In the order of the leaves of (stencil, v).
    cotangents = [weight_cotangent(offset) for offset in stencil.offsets]
    if stencil.decay is not None:
        cotangents.append(-v * cotangent)

    # A leaf may be smaller than the state, as weights that all channels share are. The transpose
    # of its broadcast sums its cotangent down to its own shape.
    def broadcast_leaves(stencil: Stencil, v: Array) -> list[Array]:
        return [jnp.broadcast_to(leaf, cotangent.shape) for leaf in (*jax.tree.leaves(stencil), v)]

    _, sum_to_leaves = jax.vjp(broadcast_leaves, stencil, v)
    return sum_to_leaves([*cotangents, _apply(stencil, cotangent)])
