"""The strength of white noise, from the noisy image alone."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.fft import dctn

_WINDOW, _MOST_WINDOWS = 8, 300_000
# The flattest windows that count: this share of all, but no fewer than so many.
_SHARE, _LEAST = 0.05, 200


@jax.jit
def noise_level(image: Float[Array, "height width"]) -> Float[Array, ""]:
    """The noise's standard deviation: the size of the high frequencies in the flattest windows.

    Flatness is judged by the low frequencies. White noise in those is independent of that in
    the high ones, so the choice adds no bias. Windows that are constant, saturated or not
    finite do not count.
    """
    shape = tuple(min(_WINDOW, extent) for extent in image.shape)
    stride = math.ceil(math.sqrt(image.size / _MOST_WINDOWS))
    rows, columns = np.subtract(image.shape, shape) + 1
    corners = np.ndindex(shape)
    windows = jnp.stack(
        [image[y : y + rows : stride, x : x + columns : stride] for y, x in corners]
    )
    windows = windows.reshape(len(windows), -1)
    finite = jnp.where(jnp.isfinite(image), image, jnp.nan)
    darkest, brightest = jnp.nanmin(finite), jnp.nanmax(finite)
    # A single extreme pixel is no sign of saturation.
    saturated = ((windows == darkest) | (windows == brightest)).sum(0) > 2
    counted = jnp.isfinite(windows).all(0) & (jnp.ptp(windows, 0) > 0) & ~saturated
    size = jnp.where(counted.any(), brightest - darkest, 1)  # Keeps the squares within range.
    windows = jnp.where(counted[None], (windows - windows[:1]) / size, 0)

    basis = dctn(np.eye(len(windows)).reshape(-1, *shape), axes=(1, 2), norm="ortho")
    squares = jnp.dot(basis.reshape(len(windows), -1).T, windows, precision="highest") ** 2
    order = np.indices(shape).sum(0).ravel()
    is_high = order > order.max() // 2
    slope = jnp.where(counted, squares[(order > 0) & ~is_high].sum(0), jnp.inf)
    count = jnp.maximum(_SHARE * counted.sum(), _LEAST).astype(int)
    chosen = counted & (slope <= jnp.sort(slope)[jnp.minimum(count, len(slope)) - 1])
    total = jnp.where(chosen, squares[is_high].sum(0), 0).sum()
    return size * jnp.sqrt(total / jnp.maximum(chosen.sum() * is_high.sum(), 1))
