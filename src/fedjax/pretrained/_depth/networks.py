"""One round of completion, with and without diffusion. Each round improves the last estimate."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array

from fedjax._models.fields import LinkWeights
from fedjax.nnx import Inpaint
from fedjax.pretrained._depth.attention import Neighbourhood, Pairs, Plane
from fedjax.pretrained._depth.inputs import Inputs
from fedjax.pretrained._depth.unet import UNet

OFFSETS = (1, 0), (0, 1)
FEATURES, EMBEDDING, CONTROLS, CHANGES = 20, 3, 8, 4
# The U-Net's outputs: a pixel's embedding, the controls of `_proposal`, and a factor per change.
PROPOSAL_OUTPUTS = EMBEDDING + CONTROLS + CHANGES
# The outputs that a pixel reads at its samples too: the embedding, and the control `merit`.
SHARED_OUTPUTS = *range(EMBEDDING), EMBEDDING + 3
WEAKEST, TOLERANCE = 1e-4, 1e-4


class Direct(nnx.Module):
    """A U-Net proposes the depth, by weighing the samples and some interpolations."""

    outputs = PROPOSAL_OUTPUTS

    def __init__(self, rngs: nnx.Rngs) -> None:
        self.unet = UNet(FEATURES, self.outputs, rngs)

    def __call__(self, inputs: Inputs, estimate: Plane) -> Plane:
        """A better estimate. The first round starts from Delaunay interpolation."""
        near = Neighbourhood(inputs)
        outputs = self.predict(inputs, near, estimate)
        shared = [near.at_samples(outputs[index]) for index in SHARED_OUTPUTS]
        proposal = self.propose(inputs, near, estimate, outputs, shared)
        return _with_samples(inputs, self.finish(inputs, proposal, outputs))

    def predict(self, inputs: Inputs, near: Neighbourhood, estimate: Plane) -> list[Plane]:
        """The U-Net's outputs."""
        return list(self.unet(_features(inputs, near, estimate)))

    def propose(
        self,
        inputs: Inputs,
        near: Neighbourhood,
        estimate: Plane,
        outputs: list[Plane],
        shared: Sequence[Pairs],
    ) -> Plane:
        """The depth that `outputs` propose. `shared` holds the `SHARED_OUTPUTS` at the samples."""
        changes = _changes(inputs, estimate)
        return _with_samples(inputs, _proposal(near, estimate, changes, outputs, shared))

    def finish(self, inputs: Inputs, proposal: Plane, outputs: list[Plane]) -> Plane:
        return proposal


class Diffusive(Direct):
    """The U-Net also predicts links, and how far to trust its proposal. Diffusion does the rest."""

    outputs = PROPOSAL_OUTPUTS + 2 + len(OFFSETS)

    def __init__(self, rngs: nnx.Rngs) -> None:
        super().__init__(rngs)
        # Each call brings its own links, so the layer needs no model of its own.
        self.inpaint = Inpaint(1, diffusivity=1.0, tolerance=TOLERANCE, rngs=rngs)

    def finish(self, inputs: Inputs, proposal: Plane, outputs: list[Plane]) -> Plane:
        return self.solve(proposal, *self.coefficients(inputs, outputs))

    def coefficients(self, inputs: Inputs, outputs: list[Plane]) -> tuple[Array, Plane]:
        """The link weights g and the fidelity, for `solve`.

        The constants only set where training starts: links that are open but at edges in colour,
        strong samples, and weak proposals, the weaker the farther they are from a sample.
        """
        of_sample, of_proposal, *of_links = outputs[PROPOSAL_OUTPUTS:]
        logits = [
            2 + 2 * (own + _shifted(own, offset)) - 3 * _edge(inputs.guide, offset)
            for own, offset in zip(of_links, OFFSETS, strict=True)
        ]
        links = WEAKEST + (1 - WEAKEST) * jax.nn.sigmoid(jnp.stack(logits, -1))
        trust = jnp.where(
            inputs.distance == 0, 2 * of_sample, 3 * of_proposal - 6 - jnp.log1p(inputs.distance)
        )
        return links, WEAKEST + 8 * jax.nn.sigmoid(trust)

    def solve(self, proposal: Plane, links: Array, fidelity: Plane) -> Plane:
        """Solve div(g ∇v) = fidelity · (v − proposal). Every pixel pulls, and none is fixed."""
        return self.inpaint(
            proposal[..., None],
            jnp.ones(proposal.shape, bool),
            fidelity=fidelity[..., None],
            diffusivity=LinkWeights(links),
        )[..., 0]


def _with_samples(inputs: Inputs, depth: Plane) -> Plane:
    return jnp.where(inputs.distance == 0, inputs.nearest[:, 0], depth)


def _changes(inputs: Inputs, estimate: Plane) -> list[Plane]:
    """The changes to the estimate that the U-Net may choose from."""
    return [
        inputs.nearest[:, 0] - estimate,
        inputs.linear[:, 0] - estimate,
        _dilated(estimate) - estimate,
        -_dilated(-estimate) - estimate,
    ]


def _features(inputs: Inputs, near: Neighbourhood, estimate: Plane) -> Array:
    """What the U-Net reads."""
    gaps = near.depth - near.at_pixels(estimate)
    logits = -3 * near.space_gap - 3 * near.colour_gap
    bilateral, spread, mismatch = near.means(logits, gaps, jnp.abs(gaps), near.colour_gap)
    changes = _changes(inputs, estimate)
    slopes = [4 * (_shifted(estimate, offset) - estimate) for offset in OFFSETS]
    bend = 4 * (
        sum(_shifted(estimate, o) for o in ((1, 0), (0, 1), (-1, 0), (0, -1))) - 4 * estimate
    )
    red, green, blue = inputs.guide.swapaxes(0, 1)
    grey = (red + green + blue) / 3
    features = [
        *(_compressed(15 * x) for x in (*changes, *slopes, bend, bilateral, spread)),
        *(4 * grey - 2, 4 * (red - blue), 6 * (green - grey)),
        *(_edge(inputs.guide, offset) - 0.5 for offset in OFFSETS),
        *(_colour_gap(inputs.guide, x[:, 1:]) - 1 for x in (inputs.nearest, inputs.linear)),
        mismatch - 1,
        _compressed(30 * (grey - inputs.linear[:, 1:].mean(1))),
        jnp.log1p(inputs.distance) - 1.5,
        3.0 * (inputs.distance == 0),
    ]
    return jnp.stack(features)


def _proposal(
    near: Neighbourhood,
    estimate: Plane,
    changes: list[Plane],
    outputs: list[Plane],
    shared: Sequence[Pairs],
) -> Plane:
    """The estimate, moved towards a plane through the samples that seem to share its surface."""
    embedding, controls = outputs[:EMBEDDING], outputs[EMBEDDING : EMBEDDING + CONTROLS]
    space, colour, depth, _, damping, of_slope, of_samples, shift = controls
    *embedding_of_samples, merit = shared
    factors = outputs[EMBEDDING + CONTROLS : PROPOSAL_OUTPUTS]
    gaps = near.depth - near.at_pixels(estimate)
    logits = (
        merit
        - near.at_pixels(3 + 2 * space) * near.space_gap
        - near.at_pixels(2.5 + 2 * colour) * near.colour_gap
        - near.at_pixels(2 * depth) * _compressed(10 * jnp.abs(gaps))
        - near.squared_gap(embedding, embedding_of_samples)
    )
    mean, slope = near.regression(logits, gaps, 0.05 * jnp.exp(jnp.clip(2 * damping, -4, 6)))
    to_samples = jax.nn.sigmoid(1 + 2 * of_samples) * (mean + (0.5 + of_slope) * slope)
    change = sum(f * x for f, x in zip(factors, changes, strict=True)) / 2
    return estimate + to_samples + shift / 50 + change


def _compressed(x: Array) -> Array:
    """Linear near zero, and logarithmic beyond."""
    return jnp.sign(x) * jnp.log(1 + jnp.abs(x)) * 0.7


def _shifted(x: Array, offset: tuple[int, int]) -> Array:
    """Each pixel's neighbour at `offset`, along the last two axes. The border repeats."""
    for axis, step in zip((x.ndim - 2, x.ndim - 1), offset, strict=True):
        if step:
            kept = (1, None) if step > 0 else (0, -1)
            border = (-1, None) if step > 0 else (0, 1)
            parts = [jax.lax.slice_in_dim(x, a, b, axis=axis) for a, b in (kept, border)]
            x = jnp.concatenate(parts[::step], axis)
    return x


def _dilated(x: Plane) -> Plane:
    """The maximum over 5×5 pixels."""
    _, height, width = x.shape
    x = jnp.pad(x, ((0, 0), (2, 2), (2, 2)), constant_values=-jnp.inf)
    x = jnp.stack([x[:, i : i + height] for i in range(5)]).max(0)
    return jnp.stack([x[:, :, i : i + width] for i in range(5)]).max(0)


def _colour_gap(a: Array, b: Array) -> Plane:
    return jnp.log(1 + 10 * sum(jnp.abs(a - b).swapaxes(0, 1)))


def _edge(guide: Array, offset: tuple[int, int]) -> Plane:
    return _colour_gap(guide, _shifted(guide, offset))
