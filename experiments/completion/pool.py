"""Examples in the midst of their completion.

An update trains one round. Its results return to the pool, as the estimates that later updates
start from. So the network learns to improve on its own work, at the cost of a single round.
"""

from typing import NamedTuple

import jax
import numpy as np
from crops import Crops

from fedjax.pretrained._depth.inputs import Inputs, prepared

# How many examples wait, and for how many rounds each one stays.
CAPACITY, ROUNDS = 96, 4


class Example(NamedTuple):
    """One example, or with a leading axis a batch."""

    inputs: Inputs
    estimate: np.ndarray
    truth: np.ndarray
    rounds_done: np.ndarray


class Pool:
    def __init__(self, crops: Crops, rng: np.random.Generator) -> None:
        self.crops, self.rng = crops, rng
        self.waiting: list[Example] = []

    def take(self, count: int) -> Example:
        """A batch, in which each example is mirrored anew."""
        while len(self.waiting) < CAPACITY:
            self.waiting.append(self._fresh())
        taken = [self.waiting.pop(self.rng.integers(len(self.waiting))) for _ in range(count)]
        return jax.tree.map(lambda *parts: np.stack(parts), *map(self._mirrored, taken))

    def give_back(self, batch: Example, estimates: np.ndarray) -> None:
        batch = batch._replace(estimate=estimates, rounds_done=batch.rounds_done + 1)
        for index in np.flatnonzero(batch.rounds_done < ROUNDS):
            if np.isfinite(estimates[index]).all():
                self.waiting.append(jax.tree.map(lambda x, index=index: x[index], batch))

    def _fresh(self) -> Example:
        truth, known, guide = self.crops.draw(self.rng)
        inputs = prepared(truth, known, guide)
        return Example(inputs, inputs.linear[0], truth, np.zeros((), np.int32))

    def _mirrored(self, example: Example) -> Example:
        down, across, sign = self.rng.choice([-1, 1], 3).tolist()
        estimate, truth = (sign * x[::down, ::across] for x in (example.estimate, example.truth))
        inputs = example.inputs.viewed(down, across, sign)
        return Example(inputs, estimate, truth, example.rounds_done)
