"""Draws a function or a layer, with a model and a size, as `f(u, p, derivative)`."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from cases import gram, random
from flax import nnx
from layer_cases import functional

import fedjax

# On both sides of the least size for the CPU's loop, and of each change in its layout.
SHAPES = [(7,), (1100,), (5, 6), (31, 31), (32, 32), (37, 41), (300, 9), (4, 3, 5), (12, 11, 13)]
# Likewise for long rows, for threads, and for strips.
LARGE_SHAPES = [(125, 127), (127, 127), (255, 256), (257, 256), (1300, 1100)]
CHANNELS = [1, 1, 3, 5, 16]
_FIXED = "linear", "number", "array", "links", "tensor"


def _models(pick, shape):
    """Functions from a number in (0.5, 1) to a diffusivity."""
    ndim, g = len(shape), random(*shape, seed=1)

    def perona_malik():
        options = {
            "gradient": pick("magnitude", "directional"),
            "coupled": pick(True, False),
            "function": pick("rational", "exponential", "charbonnier"),
            "presmooth": pick(0, 0, 0.7),
        }
        return lambda p: fedjax.PeronaMalik(p, **options)

    def like(p, array):
        return p * jnp.asarray(array, p.dtype)

    models = {
        "linear": lambda p: None,
        "number": lambda p: p,
        "array": lambda p: like(p, g),
        "links": lambda p: fedjax.LinkWeights(like(p, random(*shape, ndim**2))),
        "function": lambda p: lambda u: 1 / (1 + p * u**2),
        "Perona-Malik": perona_malik(),
        "another Perona-Malik": perona_malik(),
        "own g": lambda p: fedjax.PeronaMalik(0.4, function=lambda r: 1 / (1 + p * r)),
        "learned width": lambda p: fedjax.PeronaMalik(0.3, presmooth=p),
    }
    if ndim == 2:
        field, stencil = gram(random(*shape, 2, 2)), pick("compact", "sharp", "nonnegative")
        models["tensor"] = lambda p: fedjax.Tensor(like(p, field), stencil=stencil)
        models["edges"] = lambda p: fedjax.EdgeEnhancing(p / 4, presmooth=0.4, stencil=stencil)
        models["coherence"] = lambda p: fedjax.CoherenceEnhancing(p / 9, integration=0.6)
    return models


def _terms(pick, shape):
    mask = random(*shape, seed=2) > 0.2
    terms = {"valid": mask}, {"fixed": ~mask}, {"fidelity": 0.4}, {"source": 0.1}
    return pick({}, {}, *terms, {"mass": 1 + random(*shape)})


def _boundary(pick, shape):
    each = tuple(pick("reflect", "periodic", "zero") for _ in shape)
    return pick("reflect", "reflect", "periodic", each)


def _filter(pick, shape, function):
    models = _models(pick, shape)
    name, channels, axis = pick(*models), pick(*CHANNELS), pick(-1, -1, 0)
    kernel, is_fixed = pick("max_variance", "binomial"), name in _FIXED
    accurate = {"tolerance": 1e-4} if is_fixed else {"method": pick("fsi", "rkl2")}
    options = {
        "cycles": pick(1, 2, 2, 5, 13),
        "boundary": _boundary(pick, shape),
        **pick({}, {}, {"method": pick("fsi", "rkl2")}, {"kernel": kernel}, accurate),
        **_terms(pick, shape),
    }
    # Cycles from one step up to those that run backwards.
    limit = pick(0.1, 1, 3, 9) * options["cycles"] / len(shape) / (1 + 3 * (options["cycles"] > 5))
    limit = min(limit, 6) if options.get("kernel") == "binomial" else limit

    def run(u, p, derivative):
        time = limit * (p if function is fedjax.diffuse else jnp.stack([p / 2, p]))
        chosen = {"diffusivity": models[name](p), "max_time": limit, "derivative": derivative}
        return function(u, time, channel_axis=axis, **chosen, **options)

    u = np.moveaxis(random(*shape, channels), -1, axis)
    return run, u, f"{function.__name__}, {name}, time {limit:g}, {_shown(options)}"


def _diffuse(pick, shape):
    return _filter(pick, shape, fedjax.diffuse)


def _scale_space(pick, shape):
    return _filter(pick, shape, fedjax.scale_space)


def _layer(pick, shape):
    ndim, features, rngs = len(shape), pick(*CHANNELS), nnx.Rngs(0)
    kind = pick("default", "default", "Linen", "predicted", "filters", "conductance")
    terms = _terms(pick, shape)
    x = random(*pick((), (2,), (3,)), *shape, features)
    if kind == "Linen":
        predictor = nn.Sequential([nn.Dense(1), nn.sigmoid])
        module = fedjax.linen.Diffusion(ndim=ndim, diffusivity=pick(None, predictor), cycles=2)
        apply, tree = module.apply, jax.jit(module.init)(jax.random.key(0), x)
    elif kind == "filters":
        options = {"ndim": ndim, "kernel_size": 3, "filters": 2}
        apply, tree = functional(fedjax.nnx.FilterDiffusion(features, rngs=rngs, **options))
    else:
        options = {"ndim": ndim, "boundary": _boundary(pick, shape)}
        if kind == "conductance":
            options["diffusivity"] = fedjax.PeronaMalik(
                0.3, function=fedjax.nnx.Conductance(knots=3)
            )
        if kind == "predicted":
            sizes = {"ndim": ndim, "hidden": 2, "depth": 1, "output": pick("scalar", "links")}
            options["diffusivity"] = fedjax.nnx.ConvPredictor(features, rngs=rngs, **sizes)
        apply, tree = functional(fedjax.nnx.Diffusion(features, rngs=rngs, **options))

    def run(x, p, derivative):
        scaled = jax.tree.map(lambda leaf: p * jnp.asarray(leaf, p.dtype), tree)
        return apply(scaled, x, derivative=derivative, **terms)

    return run, x, f"{kind} layer, {_shown(terms)}"


def _evolve(pick, shape):
    size, normalize = min(int(np.prod(shape)), 600), pick(None, "symmetric", "random_walk")
    kind = pick("graph", "layer", "matrix", "function", "nonlinear")
    edges = np.stack([np.arange(size - 1), np.arange(1, size)], 1)
    matrix = np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)
    operators = {
        "graph": lambda p: fedjax.GraphLaplacian(
            edges, p ** jnp.asarray(edges[:, 0] % 3, p.dtype), normalize=normalize
        ),
        "matrix": lambda p: p * jnp.asarray(matrix, p.dtype),
        "function": lambda p: lambda v: p * (jnp.roll(v, 1, 0) + jnp.roll(v, -1, 0) - 2 * v),
        "nonlinear": lambda p: fedjax.Nonlinear(lambda u: lambda v: -p * v / (1 + u**2)),
    }
    options = {"tau_max": 0.5, "cycles": pick(1, 3), "max_time": pick(2, 40)}
    options |= pick({}, {"mass": 1 + random(size)})
    options |= pick({}, {"method": "rkl2"} if kind == "nonlinear" else {"tolerance": 1e-4})
    layer, series = fedjax.nnx.GraphDiffusion(2, fidelity=0.3), pick(True, False, False)

    def run(u, p, derivative):
        if kind == "layer":
            return layer(u, operators["graph"](p), time=p)
        if series:
            times = jnp.stack([p, 2 * p])
            return fedjax.trajectory(operators[kind](p), u, times, derivative=derivative, **options)
        return fedjax.evolve(operators[kind](p), u, 2 * p, derivative=derivative, **options)

    return run, random(size, 2), f"evolve, {kind}, {normalize}, {_shown(options)}"


def _simulate(pick, shape):
    g, channels, axis = random(*shape, seed=1), pick(*CHANNELS), pick(-1, -1, 0)
    models = {
        **_models(pick, shape),
        "harmonic": lambda p: fedjax.Harmonic(p * jnp.asarray(g, p.dtype)),
        "of u and t": lambda p: lambda u, t: 1 / (1 + p * t * u**2),
    }
    borders = {
        "Dirichlet": lambda p: fedjax.Dirichlet(lambda t: p * jnp.cos(t)),
        "Neumann, Robin": lambda p: (fedjax.Neumann(p / 9), fedjax.Robin(p, 0.3)),
        "reflect": lambda p: "reflect",
    }
    sources = {
        "no source": lambda p: None,
        "forcing": lambda p: lambda u, t: p * jnp.sin(t) / 9,
        "reaction": lambda p: lambda u, t: p * jnp.flip(u, axis) * (1 - u) / 9,
    }
    name, source = pick(*models, "harmonic", "of u and t"), pick(*sources)
    is_oblique = name in ("links", "tensor", "edges", "coherence")
    border = "reflect" if is_oblique else pick(*borders)
    others = [pick("reflect", "periodic", "zero") for _ in shape[1:]]
    observe, traced = pick(None, lambda u: u.ravel()[::3] ** 2), pick(False, False, True)
    options = {"source": None, **_terms(pick, shape), "max_step": pick(0.3, 1.0)}

    def run(u, p, derivative):
        times = (p if traced else 1) * np.array([0.4, 0.5, 2], p.dtype)
        chosen = {**options, "diffusivity": models[name](p), "derivative": derivative}
        chosen |= {"source": sources[source](p) or options["source"], "observe": observe}
        boundary = [borders[border](p), *others]
        bounds = {"max_time": 2, "max_diffusivity": 1}
        return fedjax.simulate(u, times, boundary=boundary, channel_axis=axis, **bounds, **chosen)

    words = f"simulate, {name}, {source}, {[border, *others]}, traced times {traced}"
    return run, np.moveaxis(random(*shape, channels), -1, axis), f"{words}, {_shown(options)}"


def _steady_state(pick, shape):
    known, g = random(*shape, seed=3) > 0.3, random(*shape)
    kind = pick("steady_state", "inpaint", "fast_jacobi", "steady_state, closed")

    def run(u, p, derivative):
        tolerance = 1e-13 if u.dtype == np.float64 else 1e-6
        if kind == "inpaint":
            return fedjax.inpaint(u, known, diffusivity=g.astype(u.dtype) ** p, tolerance=tolerance)
        if kind != "fast_jacobi":
            ends = fedjax.Dirichlet(p), fedjax.Robin(p, 0.3)
            borders = [ends] + ["reflect"] * (u.ndim - 1)
            options = {"source": u - u.mean(), "tolerance": tolerance}
            options |= {"boundary": borders} if kind == "steady_state" else {}
            model = fedjax.Harmonic((0.5 + g.astype(u.dtype)) ** p)
            return fedjax.steady_state(u, diffusivity=model, spacing=1 / max(shape), **options)
        options = {"diagonal": 3.0, "omega_max": 1, "tolerance": tolerance}
        return fedjax.fast_jacobi(
            lambda x: 3 * x - p * (jnp.roll(x, 1) + jnp.roll(x, -1)), u, **options
        )

    return run, random(*shape), kind


def _shown(options):
    return {name: "…" if hasattr(value, "shape") else value for name, value in options.items()}


def draw_subject(pick, large, simulates=False):
    """The function, its first argument, and words for both."""
    if simulates:
        return _simulate(pick, pick(*LARGE_SHAPES[:4] if large else SHAPES))
    if large:
        return _diffuse(lambda *options: pick(*options[:3]), pick(*LARGE_SHAPES))
    draw = pick(*[_diffuse] * 5, *[_layer] * 3, _scale_space, _evolve, _steady_state)
    return draw(pick, pick(*SHAPES))
