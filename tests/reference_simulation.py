"""`simulate`, borders and `Harmonic` with explicit matrices in NumPy, as in reference.py.

States have their channels last, always. `borders` maps (axis, index of the outermost cell) to one
of the three functions below, which give the flux into the domain.
"""

import math

import numpy as np
import reference as ref
from scipy.integrate import solve_ivp


def _at(value, *arguments):
    return value(*arguments) if callable(value) else value


def dirichlet(value):
    return lambda u, g, h, t: g * (_at(value, t) - u) / (h / 2)


def neumann(flux):
    return lambda u, g, h, t: _at(flux, t) + 0 * u


def robin(transfer, ambient):
    return lambda u, g, h, t: (_at(ambient, t) - u) / (1 / _at(transfer, t) + h / (2 * g))


def _matrix(grid, g, harmonic):
    if not harmonic:
        return grid.isotropic(g)
    g = np.where(grid.valid, g, 0).ravel()
    others = [g + grid.difference(axis) @ g for axis in grid.axes]
    return grid.links(grid.axes, [2 * g * x / np.maximum(g + x, 1e-300) for x in others])


def equation(u, g=1.0, *, harmonic=False, matrix=None, borders=None, source=0, mass=1, **options):
    """The right-hand side f(v, t). g has no channels; it and `source` may be functions of (v, t).

    A `matrix` replaces the one that g makes. Options: `fixed`, `fidelity`, `target`, and those of
    `reference.Grid`.
    """
    fixed = options.pop("fixed", np.zeros(u.shape[:-1], bool))
    fidelity, target = options.pop("fidelity", 0), options.pop("target", u)
    grid = ref.Grid(u.shape[:-1], **options)
    differences = {tuple(axis): grid.difference(axis) for axis in grid.axes}
    grid.difference = lambda axis: differences[tuple(axis)]  # Each takes a loop over the pixels.
    if matrix is None and not callable(g):
        matrix = _matrix(grid, g, harmonic)

    def rate(v, t):
        v = np.where(grid.valid[..., None], v, 0)
        now = np.broadcast_to(_at(g, v, t), grid.shape)
        a = _matrix(grid, now, harmonic) if matrix is None else matrix
        flow = (a @ v.reshape(grid.size, -1)).reshape(v.shape)
        for (axis, end), inflow in (borders or {}).items():
            side, h = (slice(None),) * axis + (end,), grid.spacing[axis]
            flow[side] += inflow(v[side], now[side][..., None], h, t) / h
        total = flow / mass + _at(source, v, t) - fidelity * (v - target)
        return np.where((grid.valid & ~fixed)[..., None], total, 0)

    return rate


def exact(rate, u, times):
    """The readings from SciPy's integrator, with an error far below that of any test's steps."""
    flat = lambda t, v: rate(v.reshape(u.shape), t).ravel()  # noqa: E731
    solution = solve_ivp(flat, (0, times[-1]), u.ravel(), "DOP853", times, rtol=1e-10, atol=1e-11)
    return solution.y.T.reshape(-1, *u.shape)


def simulate(rate, u, times, max_step, radius):
    """The readings from fedjax's steps: short ones first, then equal ones between the readings."""
    tau_max, max_step = 2 / radius, min(max_step, np.diff(times, prepend=0).max())
    early = [max_step / 2**k for k in range(1, 60) if max_step / 2**k >= tau_max]
    state, now, states = np.r_[u.ravel(), 0], 0, {}

    def with_clock(y):  # The time is one more unknown, so the scheme finds its own stage times.
        return np.r_[rate(y[:-1].reshape(u.shape), y[-1]).ravel(), 1]

    for node in sorted({*early, *times}):
        count = math.ceil((node - now) / max_step - 1e-9)
        for _ in range(count):
            step = (node - now) / count
            state = ref.rkl2_cycle(with_clock, state, step, step / tau_max + 0.5)
        now, states[node] = node, state[:-1].reshape(u.shape)
    return np.stack([states[time] for time in times])


def diffuse(rate, u, time, radius, **options):
    """`fedjax.diffuse`, for a `rate` that is affine and does not depend on the time."""
    return ref.evolve(lambda _: lambda v: rate(v, 0), u, time, 2 / radius, **options)
