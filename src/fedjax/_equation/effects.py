"""Tells the user when an effect in their function, such as printing, costs a gradient memory."""

import warnings

import jax
from jaxtyping import Array, PyTree

from fedjax._equation.closure import closures_in

_WARNING = (
    "A function that you passed has a side effect, such as jax.debug.print, a callback or reading "
    "a Ref. Its gradient therefore stores every step, which takes far more memory at long times. "
    "Remove the effect, or pass derivative='plain' to accept that."
)


def warn_if_differentiated(result: Array, equation: PyTree) -> Array:
    """`result`, whose derivative warns if a function in `equation` has a side effect.

    Under `jit`, a call cannot know whether it will be differentiated. Only a derivative's rule can.
    """
    if not any(closure.has_side_effects for closure in closures_in(equation)):
        return result

    @jax.custom_jvp
    def identity(x: Array) -> Array:
        return x

    @identity.defjvp
    def identity_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        warnings.warn(_WARNING, stacklevel=1)
        return primals[0], tangents[0]

    return identity(result)
