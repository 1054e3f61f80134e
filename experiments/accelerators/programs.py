"""Every public function and layer, as a function of two arguments.

`run.py` compiles these programs at sizes that people use, and `check.py` runs them at small ones.
A program's name lists the public names that it covers, and a test compares those with `__all__`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

import fedjax

Function = Callable[[Any, Any], Any]


class Program(NamedTuple):
    """Where an argument is only a shape, any values between 0 and 1 are valid."""

    function: Function
    x: jax.ShapeDtypeStruct  # An array of this size counts as whole.
    parameters: Any
    is_traceable: bool = True


def array(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float32)


@dataclasses.dataclass(frozen=True)
class Sizes:
    image: jax.ShapeDtypeStruct
    batch: jax.ShapeDtypeStruct
    grey_batch: jax.ShapeDtypeStruct
    nodes: jax.ShapeDtypeStruct
    rod: jax.ShapeDtypeStruct
    photograph: jax.ShapeDtypeStruct  # Small enough for matrix products to be quicker than steps.
    field: jax.ShapeDtypeStruct  # For the solvers, whose large grids compile slowly for a TPU.
    wide_field: jax.ShapeDtypeStruct  # Wide enough for multigrid to take a second grid.


NUMBER = array()
LARGE = Sizes(
    image=array(2048, 2048),
    batch=array(32, 128, 128, 64),
    grey_batch=array(32, 256, 256, 1),
    nodes=array(50_000, 128),
    rod=array(4096),
    photograph=array(256, 256),
    field=array(512, 512),
    wide_field=array(512, 512),
)
# Each has at least 1,024 values, because smaller arrays never reach an accelerator's backend.
SMALL = Sizes(
    image=array(32, 40),
    batch=array(2, 32, 40, 4),
    grey_batch=array(2, 32, 40, 1),
    nodes=array(300, 4),
    rod=array(1024),
    photograph=array(32, 40),
    field=array(32, 40),
    wide_field=array(16, 208),
)


def with_gradient(function: Function) -> Function:
    """A function that returns the result, and the gradients of its squares for both arguments."""

    def both(x: Any, parameters: Any) -> Any:
        result, pull_back = jax.vjp(function, x, parameters)
        return result, pull_back(jax.tree.map(lambda y: 2 * y, result))

    return both


def nnx_layer(module: nnx.Module, x: Any, more: Callable[[Any], Any] = lambda x: ()) -> Program:
    graph, state = nnx.split(module)
    return Program(lambda x, state: nnx.merge(graph, state)(x, *more(x)), x, state)


def linen_layer(module: Any, x: Any, more: Callable[[Any], Any] = lambda x: ()) -> Program:
    def initial() -> Any:
        zeros = jnp.zeros(x.shape)
        return module.init(jax.random.key(0), zeros, *more(zeros))

    return Program(lambda x, p: module.apply(p, x, *more(x)), x, jax.jit(initial)())


def _diffusion(x: Any, model: Callable[[Any], Any], p: Any = NUMBER, **options: Any) -> Program:
    return Program(lambda u, p: fedjax.diffuse(u, 50, diffusivity=model(p), **options), x, p)


def _edges(nodes: Any) -> np.ndarray:
    ring = np.arange(nodes.shape[0])
    return np.concatenate([np.stack([ring, np.roll(ring, step)], 1) for step in (1, 7, 99)])


def _on_graph(nodes: Any, function: Callable[..., Any], time: Any, **options: Any) -> Program:
    edges = _edges(nodes)

    def run(u: Any, weights: Any) -> Any:
        return function(fedjax.GraphLaplacian(edges, weights), u, time, **options)

    return Program(run, nodes, array(len(edges)))


def _ring(u: Any) -> Any:
    return jnp.roll(u, 1, 0) + jnp.roll(u, -1, 0) - 2 * u


def _own_cycle(u: Any, p: Any) -> Any:
    for size in fedjax.step_sizes(fedjax.cycle_length(fedjax.cycle_time(4))):
        u = u + float(size) * p * _ring(u)
    return u


def _own_operator(u: Any, p: Any) -> Any:
    operator = fedjax.Nonlinear(lambda u: lambda v: _ring(v) / (1 + p * jnp.mean(u**2)))
    return fedjax.evolve(operator, u, 20, tau_max=0.5)


class _Shade(fedjax.Model):
    def __init__(self, level: Any) -> None:
        self.level = level

    def diffusivity(self, image: Any) -> Any:
        return jax.nn.sigmoid(self.level - image)


def _screened(b: Any, p: Any) -> Any:
    solution = fedjax.fast_jacobi(
        lambda x: x - p * _ring(x), b, diagonal=3.0, omega_max=1, full_output=True
    )
    assert isinstance(solution, fedjax.Solution)
    return jnp.where(solution.converged, solution.value, jnp.nan)


def _reaction(u: Any, g: Any, method: Literal["rkl2", "implicit"]) -> Any:
    return fedjax.simulate(
        u,
        np.array([1.0, 4.0]),
        diffusivity=fedjax.Harmonic(g),
        source=lambda u, t: 0.3 * u * (1 - u),
        boundary=fedjax.Robin(0.5, 1.0),
        method=method,
        max_step=0.25,
    )


def _pipe(u: Any, p: Any) -> Any:
    rings = fedjax.Cells(np.arange(len(u) + 1.0), "cylinder")
    wall = fedjax.Flux(lambda u, t: -p * u**2)
    return fedjax.simulate(
        u,
        np.array([1.0, 4.0]),
        spacing=(rings, 1.0),
        velocity=(0.0, p),
        boundary=[("reflect", wall), (fedjax.Dirichlet(1.0), "outflow")],
        observe=lambda u, borders: (u, borders[0][1].value, borders[0][1].flux),
    )


def _plate(source: Any, g: Any) -> Any:
    sides = fedjax.Dirichlet(0.0), fedjax.Neumann(0.1)
    return fedjax.steady_state(
        jnp.zeros_like(source), diffusivity=g, source=source, boundary=[sides, "reflect"]
    )


def _radiating_plate(u: Any, p: Any) -> Any:
    sides = fedjax.Dirichlet(1.0), fedjax.Flux(lambda u, t: -p * u**4)
    return fedjax.steady_state(
        u, diffusivity=lambda u: 1 + p * u**2, source=1e-3 * u, boundary=[sides, "reflect"]
    )


def _depth(depth: Any, guide: Any) -> Any:
    return fedjax.pretrained.complete_depth(depth, depth > 0.8, guide)


def programs(sizes: Sizes) -> dict[str, Callable[[], Program]]:
    """Each is built only when it is called, so that one that fails does not stop the others."""
    image, batch, grey, nodes = sizes.image, sizes.batch, sizes.grey_batch, sizes.nodes
    field, wide, photograph = sizes.field, sizes.wide_field, sizes.photograph
    features, times = batch.shape[-1], np.array([10, 50])
    directional = functools.partial(fedjax.PeronaMalik, gradient="directional")

    def graph(x: Any) -> Any:
        return (fedjax.GraphLaplacian(_edges(x), normalize="symmetric"),)

    def samples(x: Any) -> Any:
        return x > 0.8, x

    def in_nnx(diffusivity: Any) -> Program:
        return nnx_layer(fedjax.nnx.Diffusion(features, diffusivity=diffusivity), batch)

    def in_linen(diffusivity: Any) -> Program:
        return linen_layer(fedjax.linen.Diffusion(diffusivity=diffusivity), batch)

    return {
        "diffuse, linear": lambda: _diffusion(image, lambda _: None),
        "diffuse, tolerance": lambda: _diffusion(image, lambda g: g, image, tolerance=1e-5),
        "diffuse, matrix products": lambda: _diffusion(photograph, lambda g: g, tolerance=1e-5),
        "LinkWeights, borders": lambda: _diffusion(
            image, fedjax.LinkWeights, array(*image.shape, 4), boundary=("zero", "periodic")
        ),
        "Tensor": lambda: _diffusion(
            image,
            functools.partial(fedjax.Tensor, stencil="nonnegative"),
            np.array([[0.7, 0.2], [0.2, 0.4]], np.float32),
        ),
        "PeronaMalik, FSI": lambda: _diffusion(image, directional, method="fsi"),
        "PeronaMalik, RKL2": lambda: _diffusion(image, directional, method="rkl2"),
        "EdgeEnhancing": lambda: _diffusion(image, fedjax.EdgeEnhancing),
        "CoherenceEnhancing": lambda: _diffusion(
            image, lambda p: fedjax.CoherenceEnhancing(p / 100)
        ),
        "Model": lambda: _diffusion(image, _Shade),
        "scale_space, PeronaMalik": lambda: Program(
            lambda u, p: fedjax.scale_space(u, times, diffusivity=fedjax.PeronaMalik(p)),
            image,
            NUMBER,
        ),
        "estimate_contrast": lambda: Program(
            lambda u, p: fedjax.estimate_contrast(p * u), image, NUMBER
        ),
        "step_sizes, cycle_length, cycle_time": lambda: Program(_own_cycle, image, NUMBER),
        "evolve, GraphLaplacian": lambda: _on_graph(nodes, fedjax.evolve, 50),
        "evolve, Nonlinear": lambda: Program(_own_operator, image, NUMBER),
        "trajectory": lambda: _on_graph(nodes, fedjax.trajectory, [1, 9], tolerance=1e-4),
        "fast_jacobi, Solution": lambda: Program(_screened, image, NUMBER),
        "inpaint": lambda: Program(
            lambda u, g: fedjax.inpaint(u, u > 0.8, diffusivity=g), field, field
        ),
        "steady_state, Dirichlet, Neumann": lambda: Program(_plate, wide, wide),
        "steady_state, nonlinear, Flux": lambda: Program(_radiating_plate, field, NUMBER),
        "simulate, RKL2, Harmonic, Robin": lambda: Program(
            functools.partial(_reaction, method="rkl2"), field, field
        ),
        "simulate, implicit": lambda: Program(
            functools.partial(_reaction, method="implicit"), sizes.rod, sizes.rod
        ),
        "simulate, Cells, Flux, velocity, borders": lambda: Program(_pipe, field, NUMBER),
        "nnx.Diffusion": lambda: in_nnx(None),
        "nnx.ConvPredictor": lambda: in_nnx(
            fedjax.nnx.ConvPredictor(features, output="links", rngs=nnx.Rngs(0))
        ),
        "nnx.Conductance": lambda: in_nnx(
            fedjax.PeronaMalik(0.25, function=fedjax.nnx.Conductance(), coupled=True)
        ),
        "nnx.FilterDiffusion": lambda: nnx_layer(fedjax.nnx.FilterDiffusion(1), grey),
        "nnx.GraphDiffusion": lambda: nnx_layer(
            fedjax.nnx.GraphDiffusion(nodes.shape[-1]), nodes, graph
        ),
        "nnx.Inpaint": lambda: nnx_layer(fedjax.nnx.Inpaint(1), grey, samples),
        "linen.Diffusion, linen.Conductance": lambda: in_linen(
            fedjax.PeronaMalik(0.25, function=fedjax.linen.Conductance(), coupled=True)
        ),
        "linen.ConvPredictor": lambda: in_linen(fedjax.linen.ConvPredictor()),
        "linen.FilterDiffusion": lambda: linen_layer(fedjax.linen.FilterDiffusion(), grey),
        "linen.GraphDiffusion": lambda: linen_layer(fedjax.linen.GraphDiffusion(), nodes, graph),
        "linen.Inpaint": lambda: linen_layer(fedjax.linen.Inpaint(), grey, samples),
        "pretrained.denoise": lambda: Program(
            lambda u, p: fedjax.pretrained.denoise(u, p / 4), photograph, NUMBER
        ),
        "pretrained.complete_depth": lambda: Program(
            _depth, photograph, array(*photograph.shape, 3), is_traceable=False
        ),
    }
