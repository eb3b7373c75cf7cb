"""A network of one hidden layer, small enough to train in a fraction of a second.

Cases lie along the rows of single-precision arrays, whose length is a multiple of 16.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .. import _kernels
from .adam import Adam
from .settings import SETTINGS

_CASES_AT_ONCE = 1008  # not a power of two, whose rows would share cache sets


@dataclass(frozen=True)
class Batch:
    """Inputs, and a loss that also writes its gradients over the outputs."""

    inputs: np.ndarray  # (n_inputs, n_cases)
    loss: Callable[[np.ndarray], float]


@dataclass(frozen=True)
class Network:
    """The outputs read the hidden units and the inputs.

    The first input is always one, so its weights are the biases.
    """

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
        # It has the hidden units of all, but they share the inputs.
        inner = np.vstack([network.inner for network in networks])
        on_hidden = [network.outer[:, : network.n_hidden] for network in networks]
        on_inputs = sum(network.outer[:, network.n_hidden :] for network in networks)
        outer = np.hstack([*on_hidden, on_inputs])
        return cls(inner=inner, outer=outer / np.float32(len(networks)))

    @property
    def n_hidden(self) -> int:
        """Return the number of hidden units."""
        return len(self.inner)

    def _run(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the units, which are the hidden ones and the inputs, and outputs."""
        n_outputs, n_units = self.outer.shape
        n_cases = inputs.shape[1]
        units = np.empty((n_units, n_cases), np.float32)
        outputs = np.empty((n_outputs, n_cases), np.float32)
        _kernels.core.run_network(self.inner, self.outer, inputs, units, outputs)
        return units, outputs

    def _outputs(self, inputs: np.ndarray) -> np.ndarray:
        _, outputs = self._run(np.ascontiguousarray(inputs))
        return outputs

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """Return the outputs, (n_outputs, n_cases)."""
        pieces = [
            self._outputs(inputs[:, start : start + _CASES_AT_ONCE])
            for start in range(0, inputs.shape[1], _CASES_AT_ONCE)
        ]
        return np.hstack(pieces)

    def loss_on(self, batches: Sequence[Batch]) -> float:
        """Return the total loss."""
        return sum(batch.loss(self._outputs(batch.inputs)) for batch in batches)

    def trained(
        self,
        batches: Sequence[Batch],
        validation_batches: Sequence[Batch],
        *,
        n_steps: int,
        n_rows: int,
    ) -> Network:
        """Run Adam, and return the running mean of its steps that validates best.

        Weights decay the faster, the fewer `n_rows` of independent evidence there are.
        """
        adam = Adam(
            np.concatenate([self.inner.ravel(), self.outer.ravel()]),
            decay=min(SETTINGS.decay / n_rows, SETTINGS.max_decay),
            n_steps=n_steps,
        )
        bias_decay = self._with(adam.decay).outer[:, self.n_hidden]
        bias_decay *= SETTINGS.bias_decay_share
        current = self._with(adam.weights)
        gradient = self._with(adam.gradient)

        best = self
        best_loss = self.loss_on(validation_batches)
        validation_interval = n_steps // SETTINGS.n_validations
        for step in range(1, n_steps + 1):
            current._write_gradient(batches[step % len(batches)], out=gradient)
            adam.step(step)
            # Counting from the end makes sure that the last step is validated.
            if (n_steps - step) % validation_interval == 0:
                candidate = self._with(adam.mean_weights.copy())
                loss = candidate.loss_on(validation_batches)
                if loss < best_loss:
                    best = candidate
                    best_loss = loss
        return best

    def _write_gradient(self, batch: Batch, *, out: Network) -> None:
        """Write the gradient of a batch's loss in the weights."""
        units, outputs = self._run(batch.inputs)
        batch.loss(outputs)  # This replaces the outputs by the gradients in them.
        _kernels.core.write_gradient(self.outer, units, outputs, out.inner, out.outer)

    def _with(self, weights: np.ndarray) -> Network:
        """Return a network of this shape whose arrays are views of one vector."""
        inner, outer = np.split(weights, [self.inner.size])
        return Network(
            inner=inner.reshape(self.inner.shape), outer=outer.reshape(self.outer.shape)
        )
