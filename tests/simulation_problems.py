"""Random problems for the promise of `simulate`, and their solutions by SciPy's Radau in float64.

    python tests/simulation_problems.py 2000

tries that many. All numbers are traced, so that the problems of one `Shape` share their programs.
The reference has its own right-hand side, and integrates the derivatives' equations beside it.
"""

import functools
import itertools
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import fedjax


class Shape(NamedTuple):
    """What is static. A state has these cells, and then two channels."""

    cells: tuple
    periodic: bool
    method: str
    reacts: bool = True


SHAPES = [
    Shape((16,), False, "auto"),
    Shape((5, 4), False, "auto"),
    Shape((15,), True, "implicit"),
    Shape((4, 5), True, "auto"),
    Shape((16,), False, "rkl2"),
    Shape((5, 4), False, "auto", reacts=False),
]
# The arguments of `simulate`, and the error that they promise.
MODES = {
    "default": ({}, 3e-3),
    "tight": ({"tolerance": 1e-4}, 3e-4),
    "loose": ({"tolerance": 1e-2, "max_step": 1.0}, 3e-2),
    "max_step": ({"max_step": 1.0}, 5e-2),
}
READINGS, GRADIENT_PROMISE = 4, 0.01
# The misses that the manual admits. In 1078 it is float32's rounding over 5,668 steps. In 1097 and
# 1101, two runs agree better than either is right. Any other miss fails the run.
KNOWN_MISSES = {1008: "gradient", 1078: "tight", 1097: "default", 1101: "loose", 1693: "gradient"}
# The gradient is in the logarithms of factors on the diffusivity, reaction, forcing and start.
ONES = np.zeros(4)


def draw(seed):
    """A shape, and the numbers of a problem. Rates are drawn in units of its duration."""
    rng, shape = np.random.default_rng(seed), SHAPES[seed % len(SHAPES)]

    def between(low, high, size=None):
        return np.exp(rng.uniform(np.log(low), np.log(high), size))

    def perhaps(chance, value):
        return value * (rng.random() < chance)

    duration, cells = between(1, 100), shape.cells
    x = np.mean(np.indices(cells).T / cells, -1).T[..., None]
    starts = [
        rng.random((*cells, 2)),
        0.1 + np.exp(-30 * (x - rng.random(2)) ** 2),
        0.05 + 0.9 * (x < rng.uniform(0.3, 0.6, 2)),
        np.zeros((*cells, 2)),
    ]
    start = rng.choice(len(starts), p=[0.4, 0.25, 0.2, 0.15])
    kind = rng.choice(["logistic", "exchange", "rotation", "brusselator", "monod", "none"])
    rates = {
        "logistic": between(1, 30),
        "exchange": between(10, 1e5),
        "rotation": between(2, 60),
        "brusselator": between(3, 25),
        "monod": between(0.5, 5),
    }
    numbers = {name: rate * (kind == name) / duration for name, rate in rates.items()}
    numbers |= {
        "start": starts[start],
        "times": duration * np.sort(np.r_[rng.uniform(0.05, 1, READINGS - 1), 1]),
        "g": between(0.1, 1e4 if len(cells) == 1 else 1e3)
        / duration
        * between(0.3, 3, (*cells, 2)),
        "nonlinear": perhaps(0.4, between(0.3, 5)),
        "mass": between(0.03, 3, cells) ** perhaps(0.5, 1),
        "half_saturation": between(3e-3, 0.3),
        "velocity": perhaps(0.3, between(1, 40)) / duration,
        "upwind": perhaps(0.5, 1.0),
        "wave": perhaps(0.4, between(0.3, 10)) / duration,
        "frequency": 2 * np.pi * between(0.5, 30) / duration,
        "heater": perhaps(0.5 + (start == 3), between(0.3, 10)) / duration,
        "switch": duration * rng.uniform(0.05, 0.95),
        "switches_on": perhaps(0.5, 1.0) * (start != 3),
        "is_named": perhaps(0.6, 1.0),
        "transfer": perhaps(0.5, between(0.1, 1e5)) / duration,
        "place": rng.random((*cells, 2)),
    }
    return shape, jax.tree.map(lambda x: np.float64(np.float32(x)), numbers)


def diffusivity(n, p, u):
    return jnp.exp(p[0]) * n["g"] * (1 + n["nonlinear"] * u[..., :1] ** 2)


def is_on(n, t):
    return jnp.where(t < n["switch"], 1 - n["switches_on"], n["switches_on"])


def ambient(n, t):
    return 0.5 + 0.4 * jnp.sin(n["frequency"] * t) * (n["wave"] > 0) + 0.3 * is_on(n, t)


def source(shape, n, p, u, t):
    waves = n["wave"] * (1 + jnp.cos(n["frequency"] * t))
    forcing = jnp.exp(p[2]) * n["place"] * (waves + n["heater"] * is_on(n, t))
    if not shape.reacts:
        return forcing
    a, b = u[..., 0], u[..., 1]
    pair = functools.partial(jnp.stack, axis=-1)
    reaction = (
        n["logistic"] * u * (1 - u)
        + n["exchange"] * pair([b - 2 * a, 2 * a - b])
        + n["rotation"] * pair([-b, a])
        + n["brusselator"] * pair([1 - 4 * a + a * a * b, 3 * a - a * a * b])
        - n["monod"] * u / (n["half_saturation"] + abs(u))
    )
    behind, ahead = jnp.roll(u, 1, 0), jnp.roll(u, -1, 0)
    transport = n["velocity"] * jnp.where(n["upwind"] > 0, behind - u, (behind - ahead) / 2)
    return forcing + jnp.exp(p[1]) * reaction + transport


def loss(readings):
    return ((readings - readings.mean()) ** 2).sum() / 2


@functools.partial(jax.jit, static_argnames=("shape", "mode"))
def ours(shape, mode, n):
    """The `Solution`, and in the default mode the gradient."""

    def run(p):
        border = fedjax.Robin(n["transfer"], lambda t: ambient(n, t)), "reflect"
        solution = fedjax.simulate(
            jnp.exp(p[3]) * n["start"],
            n["times"],
            diffusivity=lambda u, t: diffusivity(n, p, u),
            source=lambda u, t: source(shape, n, p, u, t),
            boundary=["periodic" if shape.periodic else border, "reflect"][: len(shape.cells)],
            mass=n["mass"],
            jumps=[jnp.where(n["is_named"] > 0, n["switch"], jnp.inf)],
            channel_axis=-1,
            method=shape.method,
            full_output=True,
            **MODES[mode][0],
        )
        return loss(solution.value), solution

    p = jnp.zeros(len(ONES))
    return jax.grad(run, has_aux=True)(p)[::-1] if mode == "default" else (run(p)[1], None)


def _rate(shape, n, p, u, t):
    g, flow = diffusivity(n, p, u), 0
    for axis in range(len(shape.cells)):
        flux = (g + jnp.roll(g, -1, axis)) / 2 * (jnp.roll(u, -1, axis) - u)
        if axis or not shape.periodic:
            flux = jnp.moveaxis(jnp.moveaxis(flux, axis, 0).at[-1].set(0), 0, axis)
        flow += flux - jnp.roll(flux, 1, axis)
    if not shape.periodic:
        # The half cell takes the mean of g in the cell, and at a first guess of the border's value.
        transfer, drop = n["transfer"], ambient(n, t) - u
        outer = diffusivity(n, p, u + drop * transfer / (transfer + 2 * g))
        flow = flow.at[0].add((drop * transfer * (g + outer) / (transfer + g + outer))[0])
    return flow / n["mass"][..., None] + source(shape, n, p, u, t)


@functools.cache
def _augmented(shape):
    """The rate of u and of its derivatives in p, as one vector. And the Jacobian of u's rate."""

    def flat(n, p, u, t):
        return _rate(shape, n, p, u.reshape(*shape.cells, 2), t).ravel()

    def rate(n, y, t):
        u, *slopes = y.reshape(1 + len(ONES), -1)
        value, linear = jax.linearize(lambda p, u: flat(n, p, u, t), ONES, u)
        return jnp.append(value, jax.vmap(linear)(np.eye(len(ONES)), jnp.stack(slopes)))

    def jacobian(n, y, t):
        block = jax.jacfwd(flat, 2)(n, ONES, y.reshape(1 + len(ONES), -1)[0], t)
        return jnp.kron(jnp.eye(1 + len(ONES)), block)

    return jax.jit(rate), jax.jit(jacobian)


def exact(shape, n):
    """The readings, and the gradient of `loss`. Both are NaN if the solution blows up."""
    start, times, found = n["start"].ravel(), n["times"], {}
    y = np.r_[start, np.zeros((len(ONES) - 1) * len(start)), start]
    # The derivatives need fewer digits.
    atol = np.r_[np.full(len(start), 1e-8), np.full(len(y) - len(start), 1e-5)]
    with jax.enable_x64():
        numbers = jax.device_put(n)
        for a, b in itertools.pairwise([0, *sorted([*times, n["switch"]])]):

            def inside(function, t, y, a=a, b=b):
                return np.asarray(function(numbers, y, np.clip(t, a + 1e-12, b - 1e-12)))

            rate, jacobian = (functools.partial(inside, f) for f in _augmented(shape))
            solution = solve_ivp(rate, (a, b), y, "Radau", jac=jacobian, rtol=1e-6, atol=atol)
            if not solution.success:
                assert abs(solution.y[: len(start), -1]).max() > 1e6
                return np.full((READINGS, *n["start"].shape), np.nan), np.nan * ONES
            y = found[b] = solution.y[:, -1]
    readings, *slopes = np.stack([found[t].reshape(1 + len(ONES), -1) for t in times], 1)
    gradient = np.array([np.sum((readings - readings.mean()) * slope) for slope in slopes])
    return readings.reshape(READINGS, *n["start"].shape), gradient


def excesses(seed, modes=tuple(MODES), reference=None):
    """For each mode and for the gradient, the error over what is promised. NaN after a failure."""
    shape, n = draw(seed)
    readings, gradient = reference or exact(shape, n)
    # A solution that has died away before the first reading lies below the reference's own error.
    variation, found = max(np.append(readings, n["start"]).std(), 1e-4), {}
    for mode in modes:
        solution, slope = ours(shape, mode, jax.tree.map(np.float32, n))
        assert bool(solution.converged) == bool(np.isfinite(solution.value).all())
        assert np.isfinite(readings).all() or not solution.converged
        error = np.sqrt(np.mean((np.asarray(solution.value) - readings) ** 2)) / variation
        found[mode] = error / MODES[mode][1]
        if slope is not None:
            # A gradient near 0 has no relative error. It is promised to the tolerance instead, as a
            # share of the readings' sum of squares.
            size = max(np.linalg.norm(gradient), 0.1 * readings.size * variation**2)
            error = np.linalg.norm(np.asarray(slope) - gradient) / size
            found["gradient"] = error / GRADIENT_PROMISE
    return found


def main(count):
    results = []
    for seed in range(count):
        results.append(excesses(seed))
        if not all(x <= 1 for x in results[-1].values()):
            print(f"seed {seed}: {results[-1]}", flush=True)
    is_kept = True
    for name in results[0]:
        values = np.array([result[name] for result in results])
        failed, worst = np.isnan(values).sum(), np.nanmax(values)
        print(f"{name}: {failed} of {count} gave NaN, and the worst had {worst:.2f} of the promise")
        limits = [1.5 if KNOWN_MISSES.get(seed) == name else 1 for seed in range(count)]
        is_kept &= not (values > limits).any() and failed < count / 100
    return is_kept


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1])))
