"""Diffusion of one signal, image or volume."""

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
    max_diffusivity: float = 1.0,
    max_fidelity: float | None = None,
    min_mass: float | None = None,
    derivative: Derivative = "reversed",
) -> Array:
    """Solve u' = div(g ∇u) / mass + source − fidelity · (u − target) up to `time`.

    Arrays other than `u` have its shape, or its shape without the channels. A traced value
    beyond its bound gives NaN, and a message under `checkify`.

    Args:
        u: One signal, image or volume; batch with `jax.vmap`. The mask of a NumPy masked
            array acts as `valid`.
        time: The diffusion time: a number, or one for each channel.
        sigma: In place of `time`, the width of the Gaussian that linear diffusion would apply,
            in the units of `spacing`: time = sigma² / 2.
        diffusivity: g. `None` for 1, a number, an array, a model such as `PeronaMalik` or
            `Tensor`, or a function from the image to one of these.
        tolerance: The goal for ‖error‖₂ / ‖u‖₂, down to 1e-5 in float32 and 1e-12 in float64.
            If the diffusivity does not read `u`, it is guaranteed, and takes the place of
            `cycles`, `kernel` and `method`. If it does, this needs `method="rkl2"` and a call
            outside `jit`, which doubles the cycles until an estimate of the error meets it.
        cycles: The number of cycles. The error falls as 1 / cycles, or as its square with
            `"rkl2"`, and the cost grows as √cycles.
        kernel: The filter that each cycle factorises; see `step_sizes`.
        method: `"fed"` refreshes the model in every cycle, and `"fsi"` in every step. So does
            `"rkl2"`, which is of second order, and whose cycles grow in length.
        spacing: The distance between pixels: a number, or one for each spatial axis.
        channel_axis: The one axis that is not spatial, if any.
        boundary: One kind, or one for each spatial axis. `"reflect"` lets nothing cross the
            border, `"periodic"` wraps around, and `"zero"` links it to pixels of value 0.
        mass: Positive: each cell's area or heat capacity. Diffusion then keeps Σ mass · u.
        guide: An image that the model reads in place of `u`. It may have other channels: on
            `channel_axis`, or on an extra last axis if `u` has none.
        fixed: Boolean. These pixels keep their values, and feed their neighbours.
        valid: Boolean. The other pixels are outside the domain: they may hold NaN, affect
            nothing, and come back unchanged.
        source: A number or an array: what is added per unit of time.
        fidelity: A number or an array, not negative: the rate of the pull towards `target`.
        target: What `fidelity` pulls towards. By default it is `u`.
        max_time: A static bound on the time, needed when `time` or `sigma` is traced.
        max_diffusivity: A static bound on the values of a number, an array or a function.
        max_fidelity: A static bound on `fidelity`, needed when that is traced.
        min_mass: A static lower bound on `mass`, needed when that is traced.
        derivative: `"reversed"` recomputes the steps; `"plain"` is JAX's own autodiff, which
            stores them all.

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
    duration = checked_time(time, sigma, max_time, grid.layout.channels, _SEVERAL_TIMES)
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
