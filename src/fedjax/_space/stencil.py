"""The operator behind every model on a grid: weighted links between pixels."""

import functools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._backend.packing import GridPacking, opposite
from fedjax._core.arrays import sum_of
from fedjax._core.pytree import pytree, replaced, static
from fedjax._core.types import Offset
from fedjax._equation.operator import Operator
from fedjax._space.grid import Grid


@pytree
class Stencil(Operator):
    """(A v)[p] = Σ w (v[q] − v[p]) − decay[p] v[p], summed over the links p–q.

    `weights[i][p]` belongs to the link from p to p + `offsets[i]`, and is zero where that
    link is closed.
    """

    weights: tuple[Array, ...]
    offsets: tuple[Offset, ...] = static()
    packing: GridPacking = static()
    decay: Array | None = None

    @classmethod
    def on(cls, grid: Grid, weights: dict[Offset, Array]) -> "Stencil":
        """The stencil with the given weights on the open links of `grid`."""
        masked = tuple(grid.is_open(offset).astype(w.dtype) * w for offset, w in weights.items())
        return cls(grid.packing.materialize_for_gradient(masked), tuple(weights), grid.packing)

    @classmethod
    def conducting(cls, grid: Grid, diffusivities: dict[Offset, Array]) -> "Stencil":
        """The stencil whose links have the given diffusivities, whatever their length."""
        return cls.on(grid, {o: g / grid.squared_length(o) for o, g in diffusivities.items()})

    @classmethod
    def isotropic(cls, grid: Grid, diffusivity: Array) -> "Stencil":
        """div(g ∇·), with the pixels' diffusivity g averaged onto the links."""
        g = grid.materialize(diffusivity)
        weights = tuple(
            (grid.is_open(axis).astype(g.dtype) * g + grid.neighbour(g, axis)) * (0.5 / h**2)
            for axis, h in zip(grid.axes, grid.spacing, strict=True)
        )
        return cls(grid.packing.materialize_for_gradient(weights), grid.axes, grid.packing)

    def __call__(self, v: Array) -> Array:
        if not self.packing.backend.is_specialized:
            # Plain autodiff then keeps v alone, and not its difference to each neighbour.
            return jax.checkpoint(_flow, prevent_cse=False)(self, v)
        return self.packing.backend.custom_vjp(_flow, _flow_gradient)(self, v)

    @property
    def links(self) -> Iterator[tuple[Offset, Array]]:
        return zip(self.offsets, self.weights, strict=True)

    @property
    def halo(self) -> int | None:
        return self.packing.halo(self.offsets)

    def for_backend(self, backend: Backend) -> tuple["Stencil", GridPacking]:
        reach = max(abs(step) for offset in self.offsets for step in offset)
        packing = backend.packing(replaced(self.packing, backend=backend), reach)
        return replaced(jax.tree.map(packing.pack, self), packing=packing), packing

    def materialize(self) -> "Stencil":
        return replaced(self, weights=self.packing.materialize(self.weights))

    def scaled(self, factor: Array) -> "Stencil":
        if len({leaf.shape for leaf in jax.tree.leaves(self)}) == 1:
            factor = jnp.broadcast_arrays(factor, self.weights[0])[0]  # One sum in its gradient.
        return jax.tree.map(lambda leaf: factor * leaf, self)

    def damped(self, rate: Array) -> "Stencil":
        return replaced(self, decay=rate if self.decay is None else self.decay + rate)

    def congruent(self, scale: Array) -> "Stencil":
        weights = tuple(w * scale * self.packing.shift(scale, offset) for offset, w in self.links)
        return replaced(self, weights=weights, decay=-scale * self(scale))

    def constant_part(self, v: Array) -> Array | float:
        if self.decay is not None:
            return 0.0
        total = functools.partial(jnp.sum, axis=self.packing.pixel_axes, keepdims=True)
        count = total((v != 0).astype(v.dtype))  # Leaves out padding and invalid pixels.
        mean = total(v) / jnp.maximum(count, 1)
        # A mean that comes from a few peaks would drown the other pixels.
        typical = total((abs(v) > abs(mean) / 8).astype(v.dtype)) > count / 2
        return jnp.where(typical & (count > math.prod(self.packing.shape) / 4), mean, 0)

    def transposed(self, v: Array) -> Array:
        return self(v)

    def absolute_degree(self) -> Array:
        """Σ |w| over each pixel's links: with it as D, ρ(D⁻¹A) ≤ 2 for weights of any sign."""
        terms = [abs(w) + self.packing.shift(abs(w), opposite(offset)) for offset, w in self.links]
        return sum_of(terms)


def _flow(stencil: Stencil, v: Array) -> Array:
    # Reading both neighbours, and shifting no result, lets XLA make a step one kernel.
    stencil, v = stencil.packing.backend.prevent_cse((stencil, v))
    shift, terms = stencil.packing.shift, [] if stencil.decay is None else [-stencil.decay * v]
    for offset, weight in stencil.links:
        back = opposite(offset)
        terms += [weight * (shift(v, offset) - v), shift(weight, back) * (shift(v, back) - v)]
    return stencil.packing.clear_margins(sum_of(terms))


def _flow_gradient(arguments: tuple[Stencil, Array], q: Array) -> tuple[Stencil, Array]:
    """A is its own transpose, and ⟨q, A v⟩ = −Σ w Δv Δq − Σ decay v q."""
    stencil, v = arguments

    def product(offset: Offset) -> Array:
        shift, (x, y) = stencil.packing.shift, stencil.packing.backend.prevent_cse((v, q))
        return (x - shift(x, offset)) * (shift(y, offset) - y)

    products = [*map(product, stencil.offsets)]
    products += [] if stencil.decay is None else [-v * q]

    def widened(stencil: Stencil, v: Array) -> list[Array]:
        return [jnp.broadcast_to(leaf, q.shape) for leaf in (*jax.tree.leaves(stencil), v)]

    return jax.vjp(widened, stencil, v)[1]([*products, _flow(stencil, q)])
