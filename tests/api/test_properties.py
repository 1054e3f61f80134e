"""Random combinations of options: each call matches the reference or raises a clear error."""

import numpy as np
import pytest
import reference as ref
from cases import gram, random
from helpers import assert_close
from hypothesis import given, settings
from hypothesis import strategies as st

import fedjax


@st.composite
def models(draw, shape):
    """A diffusivity and its twin in the reference."""
    kind = draw(st.sampled_from(["Perona-Malik", "array", "tensor", "linear"]))
    if kind == "Perona-Malik":
        options = {
            "function": draw(st.sampled_from(sorted(ref.CONDUCTANCES))),
            "gradient": draw(st.sampled_from(["magnitude", "directional"])),
            "presmooth": draw(st.sampled_from([0, 0.5])),
            "coupled": draw(st.booleans()),
        }
        return fedjax.PeronaMalik(0.8, **options), ref.perona_malik(0.8, **options)
    if kind == "tensor" and len(shape) < 3:
        field = gram(random(*shape, len(shape), len(shape)))
        return fedjax.Tensor(field), ref.tensor(field)
    return (random(*shape), ref.isotropic(random(*shape))) if kind == "array" else (None, None)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* has shape .* It is read as")  # As many pixels as channels.
@settings(max_examples=40)
@given(st.data())
def test_any_combination(data):
    def pick(*values):
        return data.draw(st.sampled_from(values))

    shape = tuple(data.draw(st.lists(st.integers(1, 5), min_size=1, max_size=3)))
    u = (random(*shape, pick(1, 2)) * 2).astype(pick(np.float32, ">f8", np.uint8))
    ours, theirs = data.draw(models(shape))
    axis, time, boundary = pick(-1, 0), pick(0.8, 0.1, 0), pick("reflect", "periodic")
    options = {
        "spacing": tuple(pick(1.0, 0.7, 2.5) for _ in shape),
        "cycles": pick(1, 3),
        "kernel": pick("box", "binomial", "max_variance"),
        "method": pick("fed", "fed", "fsi"),
        **pick(
            {}, {"valid": random(*shape, seed=1) > 0.3}, {"fixed": random(*shape, seed=1) > 0.7}
        ),
        **pick({}, {"fidelity": 0.5}, {"source": 0.2}),
    }

    def run():
        moved = np.moveaxis(u, -1, axis)
        result = fedjax.diffuse(
            moved, time, diffusivity=ours, channel_axis=axis, boundary=boundary, **options
        )
        return np.moveaxis(np.asarray(result, float), axis, -1)

    if options["method"] == "fsi" and options["kernel"] != "box":
        with pytest.raises(ValueError, match="kernel='box'"):
            run()
        return
    u64, result = u.astype(float), run()
    assert_close(
        result, ref.diffuse(u64, time, theirs, periodic=boundary == "periodic", **options), 1e-5
    )
    if options["method"] == "fed" and not {"fixed", "fidelity", "source"} & set(options):
        assert_close(result.mean(), u64.mean(), 1e-5)
        assert np.linalg.norm(result) <= np.linalg.norm(u64) * (1 + 1e-6)
