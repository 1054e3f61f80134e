"""A multigrid V-cycle of Fast Jacobi cycles, as the preconditioner for a stencil.

A cycle of n steps removes the error on scales of up to about n pixels. What it leaves is smooth,
apart from jumps at weak links, and so is known from fewer pixels. Hence on each grid, for a
residual r:

    e = a short cycle for B e = r, from 0
    e += P · (the V-cycle of the coarser grid, for Pᵀ (r − B e))
    e = the same short cycle again, from e

The coarsest grid runs one long cycle. The map from r to e is symmetric and positive definite,
however poor the coarse grids are, so conjugate gradients still converge to the same solution.
"""

import math
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from fedjax._backend.backend import Backend
from fedjax._core.arrays import is_static_shape, least_divisor
from fedjax._core.pytree import pytree, replaced, static
from fedjax._solvers.jacobi import DEFAULT_STEPS, JacobiSystem, PackedSystem
from fedjax._space.coarsening import block_width, coarsened
from fedjax._space.stencil import Stencil

# An axis of up to so many pixels is not coarsened. A long cycle on that grid costs little, whereas
# each further grid takes over a second to compile.
COARSEST = 200
# But on a grid of more pixels than this, such as a volume, a long cycle costs more than the
# compiling. Its axes are coarsened unless they are very short.
_LARGE_GRID, _COARSEST_IF_LARGE = 1 << 18, 16
# The steps of a short cycle. Samples and an image's edges leave more detail than a coarse grid has.
_SHORT_CYCLE, _SHORT_CYCLE_WITH_SAMPLES = 6, 12


@pytree
class MultigridSystem(JacobiSystem):
    """A system whose operator is a `Stencil` less a diagonal, in the axes (channel, *spatial).

    Attributes:
        has_samples: Whether scattered samples hold the solution, as in `inpaint`. Otherwise only a
            border may hold it, and a cycle on the coarsest grid must reach all the way across.
        is_coarse: Whether there is a finer grid above this one.
    """

    operator: Stencil
    has_samples: bool = static(default=False)
    is_coarse: bool = static(default=False)

    is_diffusion: ClassVar[bool] = True

    def for_backend(self, backend: Backend, steps: int | None) -> PackedSystem:
        """The system with a V-cycle, whose long cycle has so many steps."""
        grid = self.operator.packing
        sizes = grid.shape if is_static_shape(grid.shape) else ()
        limit = _COARSEST_IF_LARGE if math.prod(sizes) > _LARGE_GRID else COARSEST
        axes = [a for a, size in enumerate(sizes) if size > limit and block_width(grid, a)]
        if not axes:
            # A cycle of n steps reaches n pixels. Conjugate gradients make up for a shorter one,
            # which is the cheaper way unless each iteration must also pass through a finer grid.
            side = min(max(sizes, default=0), COARSEST)
            reach = side if self.is_coarse and not self.has_samples else side // 4
            return super().for_backend(backend, steps or max(reach, DEFAULT_STEPS))

        stencil, interpolations = self.operator, []
        for axis in axes:
            interpolation, stencil = coarsened(stencil, axis, backend)
            interpolations.append(interpolation)
        coarse = self._coarse_system(stencil).for_backend(backend, steps)
        operator, packing = self.operator.for_backend(backend)
        short = _SHORT_CYCLE_WITH_SAMPLES if self.has_samples else _SHORT_CYCLE
        smooth = self.cycle_on(backend, operator, packing, min(steps or short, short))

        def v_cycle(residual: Array) -> Array:
            error = smooth(residual, None)
            rest = packing.unpack(backend.materialize(residual + operator(error)))
            for interpolation in interpolations:
                rest = backend.materialize(interpolation.restrict(rest))
            correction = coarse.packing.unpack(coarse.precondition(coarse.packing.pack(rest)))
            for interpolation in reversed(interpolations):
                correction = backend.materialize(interpolation.prolong(correction))
            return smooth(residual, error + packing.pack(correction))

        return PackedSystem(operator, v_cycle, packing)

    def _coarse_system(self, stencil: Stencil) -> "MultigridSystem":
        """Coarse links may be negative. With this diagonal, Gershgorin's bound is still 2."""
        assert stencil.decay is not None
        diagonal = stencil.absolute_degree() + jnp.abs(stencil.decay)
        diagonal = jnp.where(diagonal > least_divisor(diagonal.dtype), diagonal, 1)
        return replaced(self, operator=stencil, diagonal=diagonal, is_coarse=True)
