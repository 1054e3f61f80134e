"""Three problems with one spatial axis, on which `simulate` gets neither a step nor a bound.

The time is that for the readings and the gradient of their variance. Each method takes the loosest
tolerance that keeps every reading within 0.1% of their range, and the gradient within 1%. The
errors are measured against LSODA at a tolerance of 1e-11. All methods use the same finite volumes.
"""

import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from measure import median_times, milliseconds, table
from scipy.integrate import solve_ivp

import fedjax

GOALS = 1e-3, 1e-2  # For the readings, and for the gradient.
Both = Callable[[], tuple[Any, Any]]  # It gives the readings and the gradient.


@dataclass(frozen=True, kw_only=True)
class Profile:
    """capacity · u' = div(g ∇u). The functions take the parameters p, and NumPy or jax.numpy."""

    title: str
    faces: np.ndarray
    power: int  # A face's area is its radius to this power.
    start: np.ndarray
    times: np.ndarray
    parameters: np.ndarray
    diffusivity: Callable[[Any, Any, Any], Any]  # (p, u, xp)
    capacity: Callable[[Any, Any], Any] = lambda p, xp: 1.0
    inflows: Callable[[Any], tuple[Any, Any]] = lambda t: (0.0, 0.0)  # At both ends, per area.
    jumps: tuple[float, ...] = ()
    observe: Callable[[Any, Any], Any] = lambda u, xp: u
    scale: float = 1.0  # Of u, for the rivals' absolute tolerance.

    @property
    def is_fed(self) -> list[bool]:
        return [flux != 0 for flux in self.inflows(0.0)]

    def rate(self, xp: Any) -> Callable[[Any, Any, Any], Any]:
        """(t, u, p) -> u', for the rivals."""
        areas, volumes = self.faces**self.power, np.diff(self.faces ** (self.power + 1))
        links = areas[1:-1] / np.diff(self.faces[1:] + self.faces[:-1])

        def at(t: Any, u: Any, p: Any) -> Any:
            g, (low, high) = self.diffusivity(p, u, xp) * xp.ones_like(u), self.inflows(t)
            inner = links * (g[1:] + g[:-1]) * (u[1:] - u[:-1])
            ends = xp.asarray([-low * areas[0]]), xp.asarray([high * areas[-1]])
            flow = xp.concatenate([ends[0], inner, ends[1]])
            return (flow[1:] - flow[:-1]) * ((self.power + 1) / volumes) / self.capacity(p, xp)

        return at


def well(n: int = 100) -> Profile:
    """A pumping test, in metres and days. The head is read at 30 and 90 m, for 14 hours."""
    faces = np.geomspace(0.2, 1e4, n + 1)
    log_radii = np.log((faces[1:] + faces[:-1]) / 2)
    return Profile(
        title=f"The well, {n} rings",
        faces=faces,
        power=1,
        start=np.zeros(n),
        times=np.geomspace(0.1, 845, 64) / 1440,
        parameters=np.log([66.0, 2.5e-5]),
        diffusivity=lambda p, u, xp: xp.exp(p[0]),
        capacity=lambda p, xp: xp.exp(p[1]),
        inflows=lambda t: (-788 / (2 * np.pi * 0.2 * 7), 0.0),
        observe=lambda u, xp: xp.interp(np.log([30, 90]), log_radii, u),
    )


def particle(n: int = 30) -> Profile:
    """Two pulses charge a sphere of graphite, in µm and s. The reading is its surface's filling."""
    return Profile(
        title=f"The particle, {n} shells",
        faces=np.linspace(0, 13.7, n + 1),
        power=2,
        start=np.full(n, 0.2),
        times=np.arange(120.0, 8401, 120),
        parameters=np.log([0.84, 0.0082]),
        diffusivity=lambda p, u, xp: xp.exp(p[0] - 11.3 * u) + xp.exp(p[1]),
        inflows=lambda t: (0.0, 6.27e-4 * (t % 4200 < 600)),
        jumps=(600.0, 4200.0, 4800.0),
        observe=lambda u, xp: 1.5 * u[-1] - 0.5 * u[-2],
        scale=0.1,
    )


def couple(n: int = 200) -> Profile:
    """Two metals mix for 100 hours, in mm. The logarithm of g is a cubic in the composition."""

    def diffusivity(p: Any, u: Any, xp: Any) -> Any:
        z = 2 * u - 1
        return xp.exp(p[0] + z * (p[1] + z * (p[2] + z * p[3])))

    return Profile(
        title=f"The couple, {n} cells",
        faces=np.linspace(0, 3, n + 1),
        power=0,
        start=np.repeat([0.0, 1.0], n // 2),
        times=np.array([100.0]),
        parameters=np.array([-6.67, -0.6, -0.5, -0.1]),
        diffusivity=diffusivity,
    )


def with_fedjax(problem: Profile, tolerance: float, p: Any) -> Any:
    def border(end: int) -> Any:
        return (
            fedjax.Neumann(lambda t: problem.inflows(t)[end]) if problem.is_fed[end] else "reflect"
        )

    return fedjax.simulate(
        problem.start,
        problem.times,
        diffusivity=lambda u, t: problem.diffusivity(p, u, jnp),
        mass=problem.capacity(p, jnp),
        boundary=[(border(0), border(1))],
        spacing=fedjax.Cells(problem.faces, ("flat", "cylinder", "sphere")[problem.power]),
        jumps=problem.jumps,
        observe=lambda u: problem.observe(u, jnp),
        tolerance=tolerance,
    )


def with_diffrax(problem: Profile, solver: str, tolerance: float, p: Any) -> Any:
    import diffrax

    control = diffrax.PIDController(tolerance, tolerance * problem.scale)
    if problem.jumps:
        control = diffrax.ClipStepSizeController(control, jump_ts=jnp.asarray(problem.jumps))
    return diffrax.diffeqsolve(
        diffrax.ODETerm(problem.rate(jnp)),
        getattr(diffrax, solver)(),
        t0=0,
        t1=problem.times[-1],
        dt0=None,
        y0=jnp.asarray(problem.start),
        args=p,
        saveat=diffrax.SaveAt(ts=problem.times, fn=lambda t, u, _: problem.observe(u, jnp)),
        stepsize_controller=control,
        throw=False,
    ).ys


def with_lsoda(problem: Profile, tolerance: float, p: np.ndarray) -> np.ndarray:
    """With a banded Jacobian, and a fresh start after each jump."""
    rate, u, readings = problem.rate(np), problem.start, []
    for begin, end in itertools.pairwise([0, *problem.jumps, problem.times[-1]]):

        def inside(t: float, u: np.ndarray, begin: float = begin, end: float = end) -> np.ndarray:
            return rate(min(max(t, begin + 1e-9 * end), end - 1e-9 * end), u, p)

        times = problem.times[(begin < problem.times) & (problem.times <= end)]
        options = {"rtol": tolerance, "atol": tolerance * problem.scale, "lband": 1, "uband": 1}
        states = solve_ivp(inside, (begin, end), u, "LSODA", times, **options).y.T
        u = states[-1]  # Each jump is also the time of a reading.
        readings += [problem.observe(state, np) for state in states]
    return np.array(readings)


def by_autodiff(solve: Callable[[Any], Any], p: np.ndarray) -> Both:
    def variance(p: Any) -> tuple[Any, Any]:
        readings = solve(p)
        return readings.var(), readings

    return partial(jax.jit(lambda p: jax.grad(variance, has_aux=True)(p)[::-1]), jnp.asarray(p))


def by_differences(solve: Callable[[Any], Any], p: np.ndarray, step: float = 3e-3) -> Both:
    def both() -> tuple[Any, Any]:
        readings = solve(p)
        slopes = [(solve(p + step * unit) - readings) / step for unit in np.eye(len(p))]
        return readings, np.array([2 * np.mean((readings - readings.mean()) * x) for x in slopes])

    return both


def methods(
    problem: Profile, libraries: bool
) -> Iterator[tuple[str, Iterator[tuple[float, Both]]]]:
    """Each method's name, and its calls from the loosest tolerance to the tightest."""

    def calls(differentiate: Any, solve: Any, *tolerances: float) -> Iterator[tuple[float, Both]]:
        return ((x, differentiate(partial(solve, x), problem.parameters)) for x in tolerances)

    yield "fedjax", calls(by_autodiff, partial(with_fedjax, problem), 1e-3, 3e-4)
    lsoda = partial(with_lsoda, problem)
    yield "LSODA, with differences", calls(by_differences, lsoda, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6)
    if libraries:
        # On the well and the particle an explicit solver would need far too many steps.
        for solver in ["Kvaerno3"] + ["Tsit5"] * (problem.power == 0):
            solve = partial(with_diffrax, problem, solver)
            yield f"diffrax {solver}", calls(by_autodiff, solve, 1e-2, 1e-3, 1e-4)


def profiles(libraries: bool = True) -> None:
    for problem in well(), particle(), couple():
        exact = by_differences(partial(with_lsoda, problem, 1e-11), problem.parameters, 1e-5)()
        chosen, rows = {}, {}
        for name, calls in methods(problem, libraries):
            for tolerance, call in calls:
                start = time.perf_counter()
                try:
                    readings, gradient = jax.device_get(call())
                except jax.errors.JaxRuntimeError:  # diffrax's linear solver has met a NaN.
                    print(f"{problem.title}: {name} fails at a tolerance of {tolerance}.")
                    continue
                first_call = time.perf_counter() - start
                errors = (
                    abs(readings - exact[0]).max() / np.ptp(exact[0]),
                    np.linalg.norm(gradient - exact[1]) / np.linalg.norm(exact[1]),
                )
                is_good = np.less_equal(errors, GOALS).all()
                label = name + " (misses the goal)" * (not is_good)
                rows[name] = [
                    label,
                    tolerance,
                    *(f"{x:.0e}" for x in errors),
                    f"{first_call:.1f} s",
                ]
                chosen[name] = call
                if is_good:
                    break
        times = median_times(chosen)
        header = "Tolerance", "Error of readings", "Error of gradient", "First call", "Time"
        table(
            problem.title,
            ["", *header, "Over fedjax"],
            [[*rows[k], milliseconds(t), f"{t / times['fedjax']:.2f}×"] for k, t in times.items()],
        )
