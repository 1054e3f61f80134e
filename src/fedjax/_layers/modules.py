"""A diffusivity that is or holds Flax modules, as one that a loop can call."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fedjax._core import checks
from fedjax._core.pytree import replaced
from fedjax._core.types import Function, Numbers, Unchecked
from fedjax._layers.learned import unit_interval
from fedjax._layers.settings import Purify
from fedjax._models.custom import Model
from fedjax._models.fields import Field, LinkWeights, Tensor
from fedjax._models.model import GridModel
from fedjax._problem.problem import Problem

BATCH_STATISTICS = "function must act on each r alone, so it cannot have batch statistics."


def attributes(model: Unchecked) -> dict[str, Unchecked]:
    given = vars(model) if isinstance(model, GridModel | Model) else {}
    return {name: given[name] for name in sorted(given) if name != "_leaves"}


def purified(
    given: Unchecked, problem: Problem, x: Numbers, purify: Purify, clip: bool
) -> Unchecked:
    """`given` without side effects. A predictor's output is forced into range if `clip`."""
    if isinstance(given, GridModel):
        return _with_pure_function(given, x, purify)
    if isinstance(given, Model):
        return _for_batches(given, problem, x, purify)
    if not callable(given):
        return given
    pure = purify(given, lambda: given(problem.first_image(x)))
    return _bounded(pure) if clip else pure


def _with_pure_function(model: GridModel, x: Numbers, purify: Purify) -> GridModel:
    function = getattr(model, "function", None)
    if not callable(function):
        return model
    pure = purify(function, lambda: function(jnp.zeros_like(x, checks.working_dtype(x.dtype))))
    return model if pure is function else replaced(model, function=lambda r: unit_interval(pure(r)))


def _for_batches(model: Model, problem: Problem, x: Numbers, purify: Purify) -> Function:
    """A user's model as a function of a batch. Its method sees one sample, as in `diffuse`."""
    layout, ndim = problem.seen, problem.grid.ndim

    @functools.cache
    def first_call() -> object:
        return model.diffusivity(problem.first_image(x)[(0,) * layout.batch_ndim])

    parts = {name: part for name, part in attributes(model).items() if callable(part)}
    pure = replaced(model, **{name: purify(part, first_call) for name, part in parts.items()})

    def of_sample(image: Array) -> Field:
        field = _bounded(pure.diffusivity)(image)
        if isinstance(field, Model):
            raise TypeError(
                f"{type(model).__name__}.diffusivity must return an array, LinkWeights or Tensor, "
                f"got a {type(field).__name__}. Return its .diffusivity(image, channel_axis=-1)."
            )
        tail = 2 if isinstance(field, Tensor) else isinstance(field, LinkWeights)

        def with_channels(array: Array) -> Array:
            array = jnp.asarray(array)
            if array.ndim == tail:
                array = jnp.broadcast_to(array, layout.spatial + array.shape)
            return jnp.expand_dims(array, ndim) if array.ndim == ndim + tail else array

        return jax.tree.map(with_channels, field)

    return functools.reduce(lambda f, _: jax.vmap(f), layout.batch, of_sample)


def _bounded(predictor: Function) -> Function:
    def predict(image: Array) -> Array | GridModel:
        prediction = predictor(image)
        if isinstance(prediction, LinkWeights):
            return LinkWeights(unit_interval(prediction.weights))
        return prediction if isinstance(prediction, GridModel) else unit_interval(prediction)

    return predict
