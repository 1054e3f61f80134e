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


def rkl2(radius):
    """A step of RKL2 with the least odd number of stages that this spectral radius allows."""

    def step(rate, u, t, h):
        def with_clock(y):  # The time is one more unknown, so the scheme finds its own stage times.
            return np.r_[rate(y[:-1].reshape(u.shape), y[-1]).ravel(), 1]

        s = next(s for s in range(3, 1000, 2) if s * s + s - 2 >= 2 * h * radius)
        end = ref.rkl2_cycle(with_clock, np.r_[u.ravel(), t], h, (s * s + s - 2) / 4)
        return end[:-1].reshape(u.shape)

    return step


def ros34pw2(rate, u, t, h):
    """A step of the implicit method, in its published form, for an affine `rate`."""
    diagonal = 0.435866521508459
    alpha = [[], [0.87173304301691801], [0.84457060015369423, -0.11299064236484185], [0, 0, 1]]
    gamma = [[], [-0.87173304301691801], [-0.90338057013044082, 0.054180672388095326]]
    gamma += [[0.24212380706095346, -1.2232505839045147, 0.54526025533510214]]
    weights = [*np.add(alpha[3], gamma[3]), diagonal]

    def f(v, t):
        return h * rate(v.reshape(u.shape), t).ravel()

    y, stages = u.ravel(), np.zeros((0, u.size))
    jacobian = np.stack([f(unit, t) - f(0 * y, t) for unit in np.eye(u.size)], 1)
    drift = 4 * (f(y, t + h / 4) - f(y, t))
    for a, g in zip(alpha, gamma, strict=True):
        b = f(y + a @ stages, t + sum(a) * h) + jacobian @ (g @ stages)
        b += (sum(g) + diagonal) * drift
        stages = np.vstack([stages, np.linalg.solve(np.eye(u.size) - diagonal * jacobian, b)])
    return u + (weights @ stages).reshape(u.shape)


def simulate(step, rate, u, times, first, max_step):
    """The readings with `max_step` alone, if no step is taken again.

    From the `first` on, no step is longer than the time that has passed. Each takes an equal share
    of what is left until the next reading.
    """
    now, readings = 0, []
    for end in times:
        while now < end - 1e-12:
            h = (end - now) / math.ceil((end - now) / min(max_step, max(now, first)) - 1e-6)
            u, now = step(rate, u, now, h), now + h
        readings.append(u)
    return np.stack(readings)


def diffuse(rate, u, time, radius, **options):
    """`fedjax.diffuse`, for a `rate` that is affine and does not depend on the time."""
    return ref.evolve(lambda _: lambda v: rate(v, 0), u, time, 2 / radius, **options)
