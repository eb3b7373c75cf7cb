"""A network of one hidden layer, small enough to train in a fraction of a second.

Cases lie along the rows of single-precision arrays, whose length is a multiple of 16.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .. import _kernels
from .settings import SETTINGS

_CASES_AT_ONCE = 1008  # not a power of two, whose rows would share cache sets


@dataclass(frozen=True)
class Batch:
    """Inputs, and a loss that also writes its gradients over the outputs."""

    inputs: np.ndarray
    loss: Callable[[np.ndarray], float]


@dataclass(frozen=True)
class Network:
    """The outputs read the hidden units and the inputs, of which the first is one."""

    inner: np.ndarray  # (n_hidden, n_inputs)
    outer: np.ndarray  # (n_outputs, n_hidden + n_inputs)

    @classmethod
    def silent(cls, n_inputs: int, n_outputs: int, rng: np.random.Generator) -> Network:
        """Return a network whose outputs are all zero."""
        inner = rng.standard_normal((SETTINGS.n_hidden, n_inputs)) / np.sqrt(n_inputs)
        outer = np.zeros((n_outputs, SETTINGS.n_hidden + n_inputs), np.float32)
        return cls(inner=inner.astype(np.float32), outer=outer)

    @classmethod
    def average(cls, networks: list[Network]) -> Network:
        """Return one network whose outputs are the mean of theirs."""
        parts = [np.split(each.outer, [len(each.inner)], axis=1) for each in networks]
        outer = np.hstack(
            [*(hidden for hidden, _ in parts), sum(inputs for _, inputs in parts)]
        )
        inner = np.vstack([each.inner for each in networks])
        return cls(inner=inner, outer=outer / np.float32(len(networks)))

    def _run(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the units and the outputs."""
        units, outputs = (
            np.empty((n, inputs.shape[1]), np.float32) for n in self.outer.shape[::-1]
        )
        _kernels.core.run_network(self.inner, self.outer, inputs, units, outputs)
        return units, outputs

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """Return the outputs, (n_outputs, n_cases)."""
        starts = range(0, inputs.shape[1], _CASES_AT_ONCE)
        pieces = (
            np.ascontiguousarray(inputs[:, s : s + _CASES_AT_ONCE]) for s in starts
        )
        return np.hstack([self._run(piece)[1] for piece in pieces])

    def loss_on(self, batches: Sequence[Batch]) -> float:
        """Return the total loss."""
        return sum(batch.loss(self._run(batch.inputs)[1]) for batch in batches)

    def trained(
        self,
        batches: Sequence[Batch],
        validation_batches: Sequence[Batch],
        n_steps: int,
        n_rows: int,
    ) -> Network:
        """Run Adam, and return the running mean of its steps that validates best.

        Weights decay the faster, the fewer `n_rows` of independent evidence there are.
        """
        state = np.zeros((6, self.inner.size + self.outer.size), np.float32)
        state[[0, 5]] = np.concatenate([self.inner.ravel(), self.outer.ravel()])
        state[2] = min(SETTINGS.decay / n_rows, SETTINGS.max_decay)
        current, gradient, decay = map(self._with, state[:3])
        decay.outer[:, len(self.inner)] *= SETTINGS.bias_decay_share
        best, least = self, self.loss_on(validation_batches)
        for step in range(1, n_steps + 1):
            batch = batches[step % len(batches)]
            units, gradients = current._run(batch.inputs)
            batch.loss(gradients)
            _kernels.core.write_gradient(
                current.outer, units, gradients, gradient.inner, gradient.outer
            )
            rate = SETTINGS.learning_rate * min(
                step / SETTINGS.n_rising_steps, 2 * (1.05 - step / n_steps), 1
            )
            _kernels.core.adam_step(state, rate, step, max(2 / (step + 1), 8 / n_steps))
            if (n_steps - step) % (n_steps // SETTINGS.n_validations) == 0:
                candidate = self._with(state[5].copy())
                if (loss := candidate.loss_on(validation_batches)) < least:
                    best, least = candidate, loss
        return best

    def _with(self, weights: np.ndarray) -> Network:
        """Return a network of this shape whose arrays are views of one vector."""
        inner, outer = np.split(weights, [self.inner.size])
        return Network(
            inner=inner.reshape(self.inner.shape), outer=outer.reshape(self.outer.shape)
        )
