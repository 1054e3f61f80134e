"""Diffusion of one signal, image or volume."""

from __future__ import annotations

from jaxtyping import Array, ArrayLike

from fedjax._core import checks
from fedjax._models.computed import Diffusivity
from fedjax._problem.bounds import checked_time
from fedjax._problem.grid_problem import GridProblem
from fedjax._solvers.transient import solve_at
from fedjax._space.borders import Boundary
from fedjax._space.domain import NOT_GIVEN, checked_grid, checked_layout
from fedjax._time.kernels import Kernel
from fedjax._time.methods import Method
from fedjax._time.options import Derivative, StepOptions

_SEVERAL_TIMES = (
    "Name the channels with channel_axis. For a width per axis, pass sigma=1 and "
    "spacing=1 / np.array(widths). For a series of times, use scale_space."
)


def diffuse(
    u: ArrayLike,
    time: ArrayLike | None = None,
    *,
    sigma: ArrayLike | None = None,
    diffusivity: Diffusivity = None,
    tolerance: float | None = None,
    cycles: int = 5,
    kernel: Kernel = "box",
    method: Method = "fed",
    spacing: float | tuple[float, ...] = 1.0,
    channel_axis: int | None = NOT_GIVEN,
    boundary: Boundary = "reflect",
    mass: ArrayLike | None = None,
    guide: ArrayLike | None = None,
    fixed: ArrayLike | None = None,
    valid: ArrayLike | None = None,
    source: ArrayLike | None = None,
    fidelity: ArrayLike | None = None,
    target: ArrayLike | None = None,
    max_time: float | None = None,
    max_diffusivity: float | None = None,
    max_fidelity: float | None = None,
    min_mass: float | None = None,
    derivative: Derivative = "reversed",
) -> Array:
    """Smooth a signal, an image or a volume by diffusing it for `time`.

    This solves u' = div(g ∇u) / mass + source − fidelity · (u − target). With the defaults it is a
    Gaussian blur, and with a model such as `PeronaMalik` as g it keeps edges.

    Other arrays broadcast against `u`, have its shape without the channels, or have one value for
    each channel. If a traced value breaks its bound, the result is NaN, and `checkify` tells why.

    Args:
        u: One signal, image or volume. For a batch, use `jax.vmap`. If it is a NumPy masked array,
            its masked pixels are not `valid`.
        time: How long to diffuse. Give one number, or one for each channel. The smoothing reaches
            about √(2 · time) units of `spacing`.
        sigma: The width of the Gaussian blur that linear diffusion would apply, in the units of
            `spacing`. Give it instead of `time`, which is then sigma² / 2.
        diffusivity: The diffusivity g, which says how freely values flow. It is `None` for 1
            everywhere, a number, an array, a model such as `PeronaMalik` or `Tensor`, or a function
            from the image to one of these.
        tolerance: The error to allow, as ‖error‖₂ / ‖u‖₂. It may be as small as 1e-5 in float32,
            and 1e-12 in float64. If the diffusivity does not depend on `u`, the bound is
            guaranteed, and `cycles`, `kernel` and `method` are ignored. With a constant one, such a
            call is often the quickest too. If it does depend on `u`, the error is only estimated,
            by doubling the cycles until the results agree. That needs `method="rkl2"`, and cannot
            run under `jit` or `vmap`.
        cycles: The number of cycles, or runs of steps, into which the time is divided. At best the
            error falls as 1 / cycles, or as its square with `method="rkl2"`. The cost grows as
            √cycles.
        kernel: The filter from which the step sizes of a FED cycle are derived. `"box"` suits
            nearly all uses, and `step_sizes` describes the others.
        method: The scheme for the steps. `"fed"` computes the diffusivity once per cycle, and
            `"fsi"` at every step, which is more accurate. `"rkl2"` also computes it at every step,
            and is of second order. Its cycles grow in length.
        spacing: The distance between neighbouring pixels. Give one number, or one for each spatial
            axis.
        channel_axis: The axis that holds channels, such as colours, if there is one. All other axes
            are spatial.
        boundary: What happens at the border. `"reflect"` lets nothing cross it, `"periodic"` wraps
            around, and `"zero"` links it to pixels of value 0. `Dirichlet`, `Neumann` and `Robin`
            give it a value, a flux or an exchange with its surroundings. Pass one kind for all
            sides, or an entry for each spatial axis, which may be a pair (low, high).
        mass: The area or heat capacity of each cell, which must be positive. Diffusion then
            conserves Σ mass · u.
        guide: An image in which the model looks for edges, instead of in `u`. It may have a
            different number of channels. They lie on `channel_axis`, or on an extra last axis if
            `u` has no channels.
        fixed: A boolean mask of pixels that keep their input values. Those values still diffuse
            into their neighbours.
        valid: A boolean mask that is true inside the domain. The other pixels may hold NaN, affect
            nothing, and come back unchanged.
        source: The amount that is added per unit of time, as a number or an array.
        fidelity: The rate at which the result is pulled towards `target`. It is a number or an
            array, and must not be negative.
        target: The values that `fidelity` pulls towards. By default they are the input.
        max_time: An upper bound on the time, as a Python number. You need it when JAX traces the
            time, because it sets the number of steps.
        max_diffusivity: An upper bound on a diffusivity that is traced or a function, as a Python
            number. Stable steps are chosen from it. It is 1 by default, and concrete values need
            none, though a close one saves steps if they are far below 1.
        max_fidelity: An upper bound on `fidelity`, as a Python number. You need it when JAX traces
            the fidelity.
        min_mass: A lower bound on `mass`, as a Python number. You need it when JAX traces the
            masses.
        derivative: How gradients are computed. `"reversed"` recomputes the steps to save memory.
            `"plain"` is JAX's own autodiff, which stores every step.

    Returns:
        An array like `u`. Integers and booleans give float32, and are not rescaled.

    Examples:
        >>> fedjax.diffuse([1, 4, 2, 6], 1 / 3, cycles=1).round(2)
        Array([2.  , 2.33, 4.  , 4.67], dtype=float32)
    """
    u, masked = checks.data_and_mask("u", u)
    grid = checked_grid(
        checked_layout(u, channel_axis).with_fastest_channel_axis(),
        spacing,
        boundary,
        valid,
        masked,
    )
    duration = checked_time(
        time, sigma, max_time, grid.layout.channels, _SEVERAL_TIMES, grid.layout
    )
    options = StepOptions(
        cycles=cycles, kernel=kernel, method=method, derivative=derivative, tolerance=tolerance
    )
    problem = GridProblem.checked(
        u,
        grid,
        guide=guide,
        fixed=fixed,
        source=source,
        fidelity=fidelity,
        target=target,
        mass=mass,
        max_fidelity=max_fidelity,
        min_mass=min_mass,
    )
    return solve_at(problem.with_model(diffusivity, max_diffusivity), duration, options)
