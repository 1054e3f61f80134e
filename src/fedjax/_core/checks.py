"""Input checks, which raise on a bad concrete value.

A traced value cannot be read, so these checks let it pass. `_equation/guards.py` catches it when
the program runs. In every function, `name` is the user's argument, for the error message.
"""

import inspect
import numbers
import warnings
from collections.abc import Callable, Collection
from types import ModuleType
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from fedjax._core.jax_internals import Tracer
from fedjax._core.types import AnyArray, ArrayT

T = TypeVar("T")

# Lets a value sit on its bound after a few float32 roundings.
SLACK = 1 + 1e-6


def is_traced(tree: PyTree) -> bool:
    """Whether any number in `tree` is unknown until the program runs."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_concrete(tree: PyTree) -> bool:
    """Whether this process can read every number in `tree`: none is traced or on another host."""
    return not is_traced(tree) and all(
        getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(tree)
    )


def known_values(tree: T) -> T | None:
    """`tree` without its derivatives, if its values can be read now, as under `grad` alone."""
    tree = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)
    return tree if is_concrete(tree) else None


def numpy_if_local(array: AnyArray) -> AnyArray:
    """`array` in NumPy if it is concrete and on one CPU, so that checks compile nothing."""
    return array if is_traced(array) or _is_remote(array) else np.asarray(array)


def _is_remote(array: object) -> bool:
    """Whether `array` is sharded or on an accelerator, so that NumPy would have to copy it."""
    return isinstance(array, jax.Array) and (
        len(array.devices()) > 1 or next(iter(array.devices())).platform != "cpu"
    )


def warn(message: str) -> None:
    """Warn, and point at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("fedjax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _split_mask(value: object) -> tuple[object, np.ndarray | None]:
    """The data of a NumPy masked array or of lists of them, and the mask if it hides anything."""
    if not any(map(np.ma.is_masked, jax.tree.leaves(value))):
        return value, None

    def joined(part: object) -> np.ma.MaskedArray:
        if isinstance(part, list | tuple):
            return np.ma.stack([*map(joined, part)])
        return np.ma.asarray(part)

    masked = joined(value)
    return masked.data, np.ma.getmaskarray(masked)


def data_and_mask(name: str, value: object) -> tuple[AnyArray, np.ndarray | None]:
    """`value` as a `float_array`, and its mask if it is a NumPy masked array that hides any."""
    value, mask = _split_mask(value)
    return float_array(name, value), mask


def real_array(name: str, value: Any, *, empty: bool = False) -> AnyArray:
    """`value` as a real array, NumPy's unless it was JAX's already."""
    if _split_mask(value)[1] is not None:
        raise TypeError(
            f"{name} is a masked array, and its mask would be lost here. Replace the masked values "
            f"with {name}.filled(…), and pass valid=~{name}.mask where the function takes valid=."
        )
    if callable(value):
        raise TypeError(
            f"{name} takes a number or an array here, and no function. Of the functions of fedjax, "
            "only simulate lets source, mass and velocity depend on u and t."
        )
    if is_traced(value) or hasattr(value, "__jax_array__"):
        value = jnp.asarray(value)
    elif not isinstance(value, jax.Array):
        value = np.asarray(value)
        value = value.astype(value.dtype.newbyteorder("="), copy=False)
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(
            f"{name} must hold real numbers, got dtype {value.dtype}. "
            "Pass a real array; treat the two parts of complex data separately."
        )
    if value.size == 0 and not empty:
        raise ValueError(f"{name} is empty, with shape {value.shape}. Pass at least one value.")
    return value


def float_array(name: str, value: object, *, gaps: bool = False, empty: bool = False) -> AnyArray:
    """`value` as a floating array that JAX can hold. Integers become float32, unscaled.

    If it may have `gaps`, masked values become NaN, which is refused later wherever it counts.
    """
    if gaps:
        array, mask = data_and_mask(name, value)
        return array if mask is None else np.where(mask, np.nan, array).astype(array.dtype)
    array = real_array(name, value, empty=empty)
    floating = jnp.issubdtype(array.dtype, jnp.floating)
    dtype = jax.dtypes.canonicalize_dtype(array.dtype) if floating else np.dtype("float32")
    with np.errstate(over="ignore"):  # What overflows is refused later, as infinite.
        return array if array.dtype == dtype else array.astype(dtype)


def boolean_array(name: str, value: object) -> AnyArray:
    """`value` as a boolean array. Numbers are refused, since their threshold is a guess."""
    array = real_array(name, value)
    if array.dtype != bool:
        raise TypeError(f"{name} must be boolean, got dtype {array.dtype}. Pass {name} > 0.")
    return array


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """The type to compute in: half precision cannot survive a cycle's long steps."""
    return np.dtype("float64") if dtype == np.float64 else np.dtype("float32")


def whole_number(name: str, value: object, least: int) -> int:
    """`value` as a static integer of at least `least`."""
    require_static(name, value)
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}. Pass a Python int.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")
    return int(value)


def number(name: str, value: object, *, positive: bool = False) -> float:
    """`value` as a static, finite float that is not negative."""
    require_static(name, value)
    array = real_array(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be a single number, got shape {array.shape}.")
    require_range(name, array, positive=positive)
    return float(array)


def require_static(name: str, value: object) -> None:
    if is_traced(value):
        raise TypeError(
            f"{name} shapes the compiled program, so it cannot be traced. "
            "Pass a Python number, or list it in jit's static_argnames."
        )


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a `value` that is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def accepts_arguments(function: Callable[..., object], count: int) -> bool:
    """Whether `function` can be called with so many arguments, as far as its signature tells."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # It has no signature.
        pass
    return True


def require_arguments(name: str, function: Callable[..., object], *arguments: str) -> None:
    """Refuse a `function` that cannot be called with these `arguments`."""
    if not accepts_arguments(function, len(arguments)):
        listed = ", ".join(arguments)
        raise TypeError(f"{name} is called with ({listed}). Write it as lambda {listed}: ….")


def require_per_channel(name: str, value: AnyArray, channels: int, remedy: str = "") -> None:
    """Refuse a `value` that is neither one number nor one for each channel."""
    if value.shape not in ((), (1,), (channels,)):
        raise ValueError(
            f"{name} has shape {value.shape}, but the number of channels is {channels}. "
            f"Pass one number, or one for each channel. {remedy}".rstrip()
        )


def in_range(value: ArrayT, limit: float | ArrayT = np.inf, *, positive: bool = False) -> ArrayT:
    """Where `value` is finite and lies in [0, limit], or (0, limit] if `positive`."""
    above_zero = value > 0 if positive else value >= 0
    return cast(ArrayT, above_zero & (value <= limit * SLACK) & (value < np.inf))


def require_range(
    name: str,
    value: object,
    limit: float = np.inf,
    *,
    positive: bool = False,
    where: AnyArray | None = None,
    remedy: str = "",
) -> None:
    """Refuse a concrete `value` outside the range of `in_range`, wherever `where` holds.

    `remedy` is for a value that is too small or not finite.
    """
    if not is_concrete((value, where)):
        return
    array = np.asarray(value)
    array = array if array.dtype == np.float32 else array.astype(np.float64)
    with np.errstate(over="ignore"):  # The limit may lie beyond float32.
        bad = ~in_range(array, limit, positive=positive)
    if where is not None:
        bad = bad & np.asarray(where)
    if not bad.any():
        return
    culprit = np.broadcast_to(array, bad.shape)[bad][0]
    if limit < culprit < np.inf:
        raise ValueError(
            f"{name} reaches {culprit:g}, beyond its bound {limit:g}. "
            f"Scale it down, or raise max_{name}."
        )
    if array.dtype == np.float32 and culprit in (0, np.inf):
        remedy += " In float32, numbers below 1e-45 become 0, and those above 3e38 infinite."
    wanted = "positive" if positive else "zero or positive"
    raise ValueError(
        f"{name} must be finite and {wanted}, got {culprit:g}. {remedy.strip()}".strip()
    )


def all_finite(value: AnyArray, where: AnyArray | None = None) -> bool:
    """Whether concrete `value` is finite wherever `where` holds."""
    # An array on an accelerator, or in shards, is examined where it lies.
    xp: ModuleType = jnp if _is_remote(value) or _is_remote(where) else np
    with jax.ensure_compile_time_eval():
        finite = xp.isfinite(xp.asarray(value))
        return bool((finite if where is None else finite | ~xp.asarray(where)).all())


def require_finite(name: str, value: AnyArray, remedy: str, where: AnyArray | None = None) -> None:
    """Refuse a concrete `value` with NaN or infinity wherever `where` holds."""
    if not is_traced((value, where)) and not all_finite(value, where):
        raise ValueError(f"{name} holds NaN or infinity, or is masked. {remedy}")
