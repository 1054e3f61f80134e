"""One list of operations, each with its NumPy twin, that runs through every contract."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import reference as ref
import reference_cells as cells
import reference_simulation as twin
from jax.experimental import sparse

import fedjax


class Case(NamedTuple):
    """`run(u, p, **options)` and `expected(u, p)`, where the arrays u and p may be traced."""

    run: Callable
    expected: Callable
    u: np.ndarray
    p: np.ndarray


def random(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).uniform(0.05, 0.95, shape)


def laplacian(size):
    return ref.Grid((size,)).isotropic(random(size))


def gram(factor):
    """Tensors with eigenvalues in (0, 1), from factors with entries in (0, 1)."""
    return (factor[..., :, None, :] * factor[..., None, :, :]).sum(-1) / factor.shape[-1] ** 2


def diffusion(shape, p, ours, theirs, time=1.5, **shared):
    """`ours(p)` and `theirs(p)` give the keywords of `fedjax.diffuse` and of the reference."""
    shared = {"cycles": 2, **shared}

    def run(u, p, **options):
        keywords = {"time": time, **shared, **ours(p), **options}
        if "tolerance" in shared:  # The least that the type allows.
            keywords["tolerance"] = (
                1e-12 if u.dtype == np.float64 and jax.config.x64_enabled else 1e-5
            )
        return fedjax.diffuse(u, channel_axis=-1, **keywords)

    def expected(u, p):
        keywords = {"time": time, **theirs(p), **shared}
        return ref.diffuse(
            u, periodic=np.equal(keywords.pop("boundary", ""), "periodic"), **keywords
        )

    return Case(run, expected, random(*shape, seed=1), np.asarray(p))


def modelled(shape, p, ours, theirs, settings=None, **shared):
    """A case whose p is the first argument of a model."""
    return diffusion(
        shape,
        p,
        lambda p: {"diffusivity": ours(p, **settings or {})},
        lambda p: {"model": theirs(p, **settings or {})},
        **shared,
    )


def perona_malik(shape, contrast, settings, **shared):
    return modelled(shape, contrast, fedjax.PeronaMalik, ref.perona_malik, settings, **shared)


def evolution(u, p, operator, matrix, tau_max, time=2.0):
    """`operator(p)` is for `fedjax.evolve`, and `matrix(p, u)` its dense twin."""

    def run(u, p, **options):
        return fedjax.evolve(operator(p), u, time, tau_max=tau_max, cycles=2, **options)

    def expected(u, p):
        return ref.evolve(lambda u: matrix(p, u).__matmul__, u, time, tau_max, cycles=2)

    return Case(run, expected, u, np.asarray(p))


def scale_space(u, contrast, **options):
    model = fedjax.PeronaMalik(contrast)
    return fedjax.scale_space(u, [1, 2], diffusivity=model, channel_axis=-1, cycles=1, **options)


def expected_scale_space(u, contrast):
    first = ref.diffuse(u, 1, ref.perona_malik(contrast), cycles=1)
    return np.stack([first, ref.diffuse(first, 1, ref.perona_malik(contrast), cycles=1)])


def bordered(u, g, **options):
    """All three borders around layered materials, on data with an offset."""
    sides = (fedjax.Dirichlet(4 + g[0, 0]), fedjax.Neumann(0.2)), fedjax.Robin(g[1, 1], 4.5)
    chosen = {"diffusivity": fedjax.Harmonic(g), "boundary": sides, "spacing": (1.0, 0.8)}
    return fedjax.diffuse(u + 4, 1.5, channel_axis=-1, cycles=2, **chosen, **options) - 4


def expected_bordered(u, g):
    sides = {(0, 0): twin.dirichlet(4 + g[0, 0]), (0, -1): twin.neumann(0.2)}
    sides |= dict.fromkeys([(1, 0), (1, -1)], twin.robin(g[1, 1], 4.5))
    rate = twin.equation(u, g, harmonic=True, borders=sides, spacing=(1.0, 0.8))
    return twin.diffuse(rate, u + 4, 1.5, 4 + 4 / 0.8**2, cycles=2) - 4


def reacting(u, p, **options):
    """Two species that feed each other, under a border and a diffusivity that vary in time."""
    return fedjax.simulate(
        u,
        [0.6, 1.5],
        diffusivity=lambda u, t: 1 / (1 + p * t + u[:, 0] ** 2),
        source=lambda u, t: 0.3 * p * u[:, ::-1] * (1 - u) + 0.1 * t,
        boundary=[(fedjax.Dirichlet(lambda t: p * t), "reflect")],
        spacing=1.25,
        channel_axis=-1,
        max_step=0.1,
        **options,
    )


def expected_reacting(u, p):
    volumes = cells.Volumes(
        [1.25 * np.arange(len(u) + 1)],
        [0],
        lambda u, t: [1 / (1 + p * t + u[:, :1] ** 2)],
        source=lambda u, t: 0.3 * p * u[:, ::-1] * (1 - u) + 0.1 * t,
        borders={(0, 0): cells.Held(lambda t: p * t)},
    )
    return twin.simulate(twin.rkl2(3), volumes.rate, u, [0.6, 1.5], 0.1 * OFF_BEAT, 0.1)


RADII, HEIGHTS = np.array([0.5, 1.5, 2.2, 3.4, 4.4]), np.array([0.0, 1.0, 2.5, 3.5])
LAYERS, RINGS = random(4, 3, 2), np.arange(12).reshape(4, 3) != 4


def exchange(p):
    """A surface turns one species into the other."""
    return lambda u, t: p * u[..., :1] ** 2 * np.array([-1.0, 0.5]).reshape(*[1] * (u.ndim - 1), 2)


def cylinder(u, p, **options):
    """A traced radius, anisotropic layers, a mask, a flow, a `Flux` and a mass that varies."""
    return fedjax.simulate(
        u,
        [0.1, 0.2],
        diffusivity=fedjax.Harmonic(fedjax.Tensor(LAYERS[..., None] * np.eye(2)[None, None])),
        velocity=lambda u, t: (0.3 * p, 0.4 * u[..., 0] + t),
        mass=lambda u, t: 1 + p * u + t,
        boundary=[(fedjax.Dirichlet(p), fedjax.Flux(exchange(p))), ("reflect", "outflow")],
        spacing=(
            fedjax.Cells(jnp.array(RADII.tolist()) * (1 + p / 4), "cylinder"),
            fedjax.Cells(HEIGHTS),
        ),
        valid=RINGS,
        observe=lambda u, borders: jnp.concatenate([u[1], *borders[0][1], borders[1][1].flux]),
        channel_axis=-1,
        max_step=0.05,
        **options,
    )


def expected_cylinder(u, p):
    volumes = cells.Volumes(
        [RADII * (1 + p / 4), HEIGHTS],
        [1, 0],
        [LAYERS[..., :1], LAYERS[..., 1:]],
        harmonic=True,
        velocity=lambda u, t: (0.3 * p, 0.4 * u[..., :1] + t),
        mass=lambda u, t: 1 + p * u + t,
        borders={(0, 0): cells.Held(p), (0, -1): exchange(p), (1, -1): "outflow"},
        valid=RINGS,
    )
    states = twin.simulate(twin.rkl2(3), volumes.rate, u, [0.1, 0.2], 0.05 * OFF_BEAT, 0.05)

    def reading(u, t):
        inside = np.where(RINGS[..., None], u, 0)
        return [
            *u[1],
            *np.concatenate(volumes.readings(inside, t, 0, -1)),
            *volumes.readings(inside, t, 1, -1)[1],
        ]

    return np.array(list(map(reading, states, [0.1, 0.2])))


def sphere(u, p, derivative=None):
    """A steady state whose g depends on u, with a source that a `Flux` carries off."""
    return fedjax.steady_state(
        jnp.ones_like(u),
        diffusivity=lambda v: 1 + p * v,
        source=u / 4,
        boundary=fedjax.Flux(lambda v, t: 0.2 - p * v**3),
        spacing=fedjax.Cells((jnp.array(RADII.tolist()) - 0.5) * p, "sphere"),
        channel_axis=-1,
        tolerance=1e-12,
    )


def expected_sphere(u, p):
    volumes = cells.Volumes(
        [(RADII - 0.5) * p],
        [2],
        lambda v, t: [1 + p * v],
        source=u / 4,
        borders={(0, -1): lambda v, t: 0.2 - p * v**3},
    )
    return volumes.steady_state(np.ones_like(u))


def driven(u, p, **options):
    """The implicit method. Its derivative holds the matrix fixed, so p must not change that."""
    return fedjax.simulate(
        u,
        [0.3, 1.0],
        source=lambda u, t: 0.3 * (u[:, ::-1] - u) + 0.1 * p,
        boundary=[(fedjax.Dirichlet(lambda t: p * jnp.cos(t)), fedjax.Robin(2, p))],
        channel_axis=-1,
        max_step=0.2,
        method="implicit",
        **options,
    )


def expected_driven(u, p):
    sides = {(0, 0): twin.dirichlet(lambda t: p * np.cos(t)), (0, -1): twin.robin(2, p)}
    rate = twin.equation(u, source=lambda u, t: 0.3 * (u[:, ::-1] - u) + 0.1 * p, borders=sides)
    return twin.simulate(twin.ros34pw2, rate, u, [0.3, 1.0], 0.2 * OFF_BEAT, 0.2)


def plate(u, g, **options):
    """Large enough for a backend's own layout, with an offset that the source must not lose."""
    chosen = {"diffusivity": fedjax.Harmonic(g), "max_diffusivity": 1, "channel_axis": -1}
    chosen |= {"source": lambda u, t: 0.1 * (4 - u), "boundary": ["reflect", fedjax.Robin(2, 4.2)]}
    return fedjax.simulate(
        u + 4, [2], observe=lambda u: u[:2] - 4, max_step=0.125, **chosen, **options
    )


def expected_plate(u, g):
    sides = dict.fromkeys([(1, 0), (1, -1)], twin.robin(2, 4.2))
    rate = twin.equation(u, g, harmonic=True, source=lambda u, t: 0.1 * (4 - u), borders=sides)
    return twin.simulate(twin.rkl2(7), rate, u + 4, [2], 0.125, 0.125)[:, :2] - 4


def graph_matrix(weights, _):
    incidence = np.eye(6)[EDGES[:, 0]] - np.eye(6)[EDGES[:, 1]]
    return -incidence.T @ (weights[:, None] * incidence)


OFF_BEAT = 0.0861803  # Where an equation reads the time, the first step is this share of max_step.
MASK = random(5, 6, seed=2) > 0.25
GUIDE = random(5, 6, 3, seed=3)
EDGES = np.array([[0, 1], [1, 2], [2, 0], [2, 3], [4, 3], [5, 0], [1, 4]])
A = laplacian(6)
DIAGONALS = [(1, 0), (0, 1), (1, 1), (1, -1)]


def same(function):
    return function, function


CASES = {
    "linear 1-D, a time per channel": diffusion(
        (9, 2), [0.7, 2.9], *same(lambda t: {"time": t}), max_time=3.0
    ),
    "linear 4-D, by sigma": diffusion(
        (3, 2, 3, 2, 1),
        1.1,
        lambda sigma: {"time": None, "sigma": sigma},
        lambda sigma: {"time": sigma**2 / 2},
        max_time=1.0,
    ),
    "scalar, binomial": modelled((5, 6, 1), 0.6, lambda g: g, ref.isotropic, kernel="binomial"),
    "array, maximum variance, periodic": modelled(
        (5, 6, 2),
        random(5, 6),
        lambda g: g,
        ref.isotropic,
        kernel="max_variance",
        boundary="periodic",
    ),
    "array 3-D, spacing": modelled(
        (3, 4, 3, 1), random(3, 4, 3), lambda g: g, ref.isotropic, spacing=(1.0, 2.0, 0.8)
    ),
    "function with a captured parameter": modelled(
        (5, 6, 1),
        0.8,
        lambda p: lambda u: 1 / (1 + p * u**2),
        lambda p: ref.isotropic(lambda u: 1 / (1 + p * u[..., 0] ** 2)),
    ),
    "Perona-Malik, colour, presmoothed": perona_malik((5, 6, 3), 0.2, {"presmooth": 0.6}),
    "Perona-Malik, apart, Weickert": perona_malik(
        (5, 6, 2), [0.3, 0.2], {"function": "weickert", "coupled": False}
    ),
    "Perona-Malik, directional FSI": perona_malik(
        (5, 6, 1), 0.3, {"gradient": "directional"}, method="fsi", spacing=(1.0, 1.5)
    ),
    "Perona-Malik, own function, FSI": modelled(
        (9, 1),
        2.0,
        lambda p: fedjax.PeronaMalik(0.3, function=lambda r: 1 / (1 + p * r)),
        lambda p: ref.perona_malik(0.3, lambda r: 1 / (1 + p * r)),
        method="fsi",
    ),
    "Perona-Malik, valid": perona_malik((5, 6, 1), 0.1, {"presmooth": 0.8}, valid=MASK),
    "guide": diffusion(
        (5, 6, 1),
        GUIDE,
        lambda guide: {"guide": guide, "diffusivity": fedjax.PeronaMalik(0.3)},
        lambda guide: {"guide": guide, "model": ref.perona_malik(0.3)},
    ),
    "fixed, source": diffusion(
        (5, 6, 2), random(5, 6, 2), *same(lambda s: {"source": s}), fixed=MASK
    ),
    "fidelity, maximum variance": diffusion(
        (5, 6, 1),
        random(5, 6, 1),
        lambda c: {"fidelity": c, "max_fidelity": 1.0},
        lambda c: {"fidelity": c, "radius": 9.0},
        kernel="max_variance",
    ),
    "link weights": diffusion(
        (5, 6, 1),
        random(5, 6, 4),
        lambda w: {"diffusivity": fedjax.LinkWeights(w)},
        lambda w: {"model": ref.link_weights(DIAGONALS, w), "radius": 12.0},
    ),
    "tensor, valid, spacing": modelled(
        (5, 6, 2),
        random(5, 6, 2, 2),
        lambda f: fedjax.Tensor(gram(f)),
        lambda f: ref.tensor(gram(f)),
        valid=MASK,
        spacing=(1.0, 0.7),
    ),
    "edge-enhancing, colour": modelled(
        (5, 6, 2), 0.1, fedjax.EdgeEnhancing, ref.edge_enhancing, {"presmooth": 0.4}
    ),
    "coherence-enhancing": modelled(
        (5, 6, 1),
        0.07,
        fedjax.CoherenceEnhancing,
        ref.coherence_enhancing,
        {"presmooth": 0.0, "integration": 0.6},
        cycles=1,
    ),
    "sharp tensor, valid, periodic columns": modelled(
        (5, 6, 1),
        random(5, 6, 2, 2),
        lambda f: fedjax.Tensor(gram(f), stencil="sharp"),
        lambda f: ref.tensor(gram(f), "sharp"),
        valid=np.arange(30).reshape(5, 6) != 8,
        spacing=(1.0, 0.7),
        boundary=("reflect", "periodic"),
    ),
    "edge-enhancing, nonnegative": diffusion(
        (5, 6, 1),
        0.1,
        lambda c: {"diffusivity": fedjax.EdgeEnhancing(c, presmooth=0, stencil="nonnegative")},
        lambda c: {
            "model": ref.edge_enhancing(c, presmooth=0, stencil="nonnegative"),
            "radius": 10,
        },
    ),
    "Perona-Malik, RKL2": perona_malik((5, 6, 2), 0.3, {}, method="rkl2", cycles=3, source=0.1),
    "mass, fixed": diffusion(
        (5, 6, 1),
        0.5 + random(5, 6, 1),
        lambda m: {"mass": m, "min_mass": 0.4},
        lambda m: {"mass": m, "radius": 20},
        fixed=~MASK,
    ),
    "tolerance, array, fidelity": modelled(
        (5, 6, 1), random(5, 6), lambda g: g, ref.isotropic, tolerance=True, fidelity=0.3, time=4
    ),
    "tolerance, a time per channel": diffusion(
        (9, 2), [0.7, 29.0], *same(lambda t: {"time": t}), max_time=30.0, tolerance=True
    ),
    "scale space": Case(scale_space, expected_scale_space, random(9, 1), np.asarray(0.2)),
    "borders, harmonic, offset": Case(bordered, expected_bordered, random(5, 6, 2), random(5, 6)),
    "simulate, reaction": Case(reacting, expected_reacting, random(7, 2), np.asarray(0.7)),
    "simulate, implicit": Case(driven, expected_driven, random(7, 2), np.asarray(0.7)),
    "simulate, large, offset": Case(plate, expected_plate, random(33, 32, 1), random(33, 32)),
    "simulate, cylinder": Case(cylinder, expected_cylinder, random(4, 3, 2), np.asarray(0.7)),
    "steady state, sphere": Case(sphere, expected_sphere, random(4, 2), np.asarray(0.7)),
    "dense matrix": evolution(
        random(6), A, lambda m: (m + m.T) / 2, lambda m, _: (m + m.T) / 2, 0.5
    ),
    "sparse matrix": evolution(
        random(6, 2),
        0.9,
        lambda p: sparse.BCOO((p * A[A != 0].astype(p.dtype), np.argwhere(A)), shape=A.shape),
        lambda p, _: p * A,
        0.5,
    ),
    "state-dependent operator": evolution(
        random(6),
        0.9,
        lambda p: fedjax.Nonlinear(lambda u: lambda v: -p * v / (1 + jnp.square(u))),
        lambda p, u: np.diag(-p / (1 + u**2)),
        0.4,
    ),
    "graph, a time per channel": evolution(
        random(6, 2),
        random(7),
        lambda w: fedjax.GraphLaplacian(EDGES, w),
        graph_matrix,
        1 / 3,
        np.array([0.5, 2.0]),
    ),
}
