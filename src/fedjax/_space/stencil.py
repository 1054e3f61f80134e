"""The operator behind every model on a grid: weighted links between pixels."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fedjax._base.operator import Loop, Operator
from fedjax._base.pytree import pytree, static
from fedjax._base.specialise import specialised
from fedjax._space import cpu
from fedjax._space.grid import Grid, Offset, opposite, shift
from fedjax._space.packing import Packing


@pytree
class Stencil(Operator):
    """(A v)[p] = Σ w (v[q] − v[p]) − decay[p] v[p], summed over the links p–q.

    `weights[i][p]` belongs to the link from p to p + `offsets[i]`, and is zero where that
    link is closed. With a `conductance` g, FSI's fused form, each link's weight is further
    multiplied by g((sharpness · (v[q] − v[p]))²), and the operator is no longer linear.
    """

    weights: tuple[Array, ...]
    offsets: tuple[Offset, ...] = static()
    shape: tuple[int, ...] = static()
    periodic: bool = static()
    decay: Array | None = None
    sharpness: tuple[Array, ...] | None = None
    conductance: Callable[[Array], Array] | None = static(default=None)
    packing: Packing | None = static(default=None)

    @classmethod
    def on(cls, grid: Grid, weights: dict[Offset, Array]) -> "Stencil":
        """The stencil with the given weights on the open links of `grid`."""
        masked = tuple(jnp.where(grid.is_open(offset), w, 0) for offset, w in weights.items())
        return cls(masked, tuple(weights), grid.layout.spatial, grid.periodic)

    @classmethod
    def conducting(cls, grid: Grid, diffusivities: dict[Offset, Array]) -> "Stencil":
        """The stencil whose links have the given diffusivities, whatever their length."""
        return cls.on(grid, {o: g / grid.squared_length(o) for o, g in diffusivities.items()})

    @classmethod
    def isotropic(cls, grid: Grid, diffusivity: Array) -> "Stencil":
        """div(g ∇·), with the pixels' diffusivity g averaged onto the links."""
        g = diffusivity
        if g.shape[-grid.ndim :] == (1,) * grid.ndim:
            return cls.conducting(grid, dict.fromkeys(grid.axes, g))
        return cls.conducting(grid, {axis: (g + grid.shift(g, axis)) / 2 for axis in grid.axes})

    def __call__(self, v: Array) -> Array:
        terms = []
        for link, (offset, weight) in enumerate(zip(self.offsets, self.weights, strict=True)):
            if self.packing:
                # Reading both neighbours, and shifting no result, lets XLA vectorise the step.
                read, back = self.packing.read, opposite(offset)
                terms.append(self._flux(link, read(weight), read(v, offset) - read(v)))
                terms.append(self._flux(link, read(weight, back), read(v, back) - read(v)))
            else:
                flux = self._flux(link, weight, self._shift(v, offset) - v)
                terms.append(flux - self._shift(flux, opposite(offset)))
        total = functools.reduce(operator.add, terms)
        total = self.packing.write(total) if self.packing else total
        return total if self.decay is None else total - self.decay * v

    def _flux(self, link: int, weight: Array, difference: Array) -> Array:
        if self.conductance is None or self.sharpness is None:
            return weight * difference
        sharpness = self.sharpness[link]
        sharpness = self.packing.read(sharpness) if self.packing else sharpness
        return weight * difference * self.conductance(jnp.square(sharpness * difference))

    def _shift(self, array: Array, offset: Offset) -> Array:
        return shift(array, offset, self.periodic)

    def scaled(self, factor: Array) -> "Stencil":
        weights, decay = jax.tree.map(lambda w: factor * w, (self.weights, self.decay))
        return dataclasses.replace(self, weights=weights, decay=decay)

    def damped(self, rate: Array) -> "Stencil":
        return dataclasses.replace(self, decay=rate if self.decay is None else self.decay + rate)

    def congruent(self, scale: Array) -> "Stencil":
        links = list(zip(self.offsets, self.weights, strict=True))
        weights = tuple(w * scale * self._shift(scale, offset) for offset, w in links)
        return dataclasses.replace(self, weights=weights, decay=-scale * self(scale))

    def absolute_degree(self, like: Array) -> Array:
        """Σ |w| over each pixel's links: with it as D, ρ(D⁻¹A) ≤ 2 for weights of any sign."""
        total = jnp.zeros_like(like)
        for offset, weight in zip(self.offsets, self.spread(like).weights, strict=True):
            total += jnp.abs(weight) + self._shift(jnp.abs(weight), opposite(offset))
        return total

    def steady_part(self, v: Array) -> Array | float:
        axes = tuple(range(-len(self.shape), 0))
        return v.mean(axes, keepdims=True) if self.decay is None else 0.0

    def transposed(self, v: Array) -> Array:
        return self(v)

    def spread(self, state: Array) -> "Stencil":
        return jax.tree.map(lambda leaf: leaf + jnp.zeros_like(state), self)

    def cotangent(self, v: Array, weight: Array) -> list[Array]:
        def product(offset: Offset) -> Array:
            if not self.packing:
                return (v - self._shift(v, offset)) * (self._shift(weight, offset) - weight)
            read = self.packing.read
            return self.packing.write(
                (read(v) - read(v, offset)) * (read(weight, offset) - read(weight))
            )

        return [*map(product, self.offsets), *([] if self.decay is None else [-v * weight])]

    def iterate(self, loop: Loop, carry: Any, constants: Any) -> Any:
        packing = Packing(self.shape, self.offsets)
        if self.periodic or not cpu.pays_off(packing, loop, jax.tree.leaves(carry)[0]):
            return super().iterate(loop, carry, constants)

        def portable(carry: Any, stencil: Stencil, constants: Any) -> Any:
            return Operator.iterate(stencil, loop, carry, constants)

        def packed(carry: Any, stencil: Stencil, constants: Any) -> Any:
            weights = stencil.spread(jax.tree.leaves(carry)[0]).weights
            stencil = dataclasses.replace(stencil, weights=weights, packing=packing)
            return cpu.iterate(packing, loop, stencil, carry, constants)

        return specialised(portable, packed, carry, self, constants)
