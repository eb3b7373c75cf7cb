"""A network of one hidden layer, small enough to train in a fraction of a second.

Cases lie along the rows of single-precision arrays, whose length is a multiple of 16.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import _kernels

HIDDEN = int(os.environ.get("HID", 24))
_LEARNING_RATE = float(os.environ.get("LR", 0.01))
_DECAY = float(os.environ.get("WD", 30))
_CHECKS = 8


def _product(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    out = np.empty((len(weights), rows.shape[1]), np.float32)
    _kernels.core.mix_rows(weights, rows, out)
    return out


@dataclass(frozen=True)
class Network:
    """The outputs read the hidden units and the cues, of which the first is one."""

    inner: np.ndarray  # (n_hidden, n_cues)
    outer: np.ndarray  # (n_outputs, n_hidden + n_cues)

    @classmethod
    def silent(cls, n_cues: int, n_outputs: int, rng: np.random.Generator) -> Network:
        """Return a network whose outputs are all zero."""
        inner = rng.standard_normal((HIDDEN, n_cues)) / np.sqrt(n_cues)
        outer = np.zeros((n_outputs, HIDDEN + n_cues), np.float32)
        return cls(inner=inner.astype(np.float32), outer=outer)

    @classmethod
    def average(cls, networks: list[Network]) -> Network:
        """Return one network whose outputs are the mean of theirs."""
        parts = [np.split(each.outer, [len(each.inner)], axis=1) for each in networks]
        outer = np.hstack(
            [*(hidden for hidden, _ in parts), sum(cues for _, cues in parts)]
        )
        inner = np.vstack([each.inner for each in networks])
        return cls(inner=inner, outer=outer / np.float32(len(networks)))

    def _units(self, cues: np.ndarray) -> np.ndarray:
        return np.concatenate([np.maximum(_product(self.inner, cues), 0), cues])

    def __call__(self, cues: np.ndarray) -> np.ndarray:
        """Return the outputs, (n_outputs, n_cases)."""
        return _product(self.outer, self._units(cues))

    def trained(
        self,
        batches: list[tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]],
        judge: Callable[[Network], float],
        n_steps: int,
        n_rows: int,
    ) -> Network:
        """Run Adam, and return the running average of its steps that is judged best.

        Each batch has cues, and a function from outputs to the loss's slopes in them.
        Weights decay the faster, the fewer `n_rows` of independent evidence there are.
        """
        weights = np.concatenate([self.inner.ravel(), self.outer.ravel()])
        mean, (drift, square) = weights.copy(), np.zeros((2, len(weights)), np.float32)
        current, n_hidden = self._with(weights), len(self.inner)
        decaying = np.ones_like(weights)
        self._with(decaying).outer[:, n_hidden] = 0.1  # the biases
        decaying *= _DECAY / n_rows
        best, least = self, judge(self)
        for step in range(1, n_steps + 1):
            cues, slopes_at = batches[step % len(batches)]
            units = current._units(cues)
            slopes = slopes_at(_product(current.outer, units))
            hidden = _product(
                np.ascontiguousarray(current.outer[:, :n_hidden].T), slopes
            )
            hidden *= units[:n_hidden] > 0
            match = _kernels.core.match_rows
            gradient = np.concatenate(
                [match(hidden, cues).ravel(), match(slopes, units).ravel()]
            )
            drift += 0.1 * (gradient - drift)
            square += 0.01 * (gradient * gradient - square)
            rate = _LEARNING_RATE * min(step / 10, 2 * (1.05 - step / n_steps), 1)
            scale = np.sqrt(square / (1 - 0.99**step)) + 1e-12
            weights -= rate * (drift / (1 - 0.9**step) / scale + decaying * weights)
            mean += max(2 / (step + 1), 8 / n_steps) * (weights - mean)
            if step % (n_steps // _CHECKS) == 0:
                candidate = self._with(mean.copy())
                if (loss := judge(candidate)) < least:
                    best, least = candidate, loss
                    if os.environ.get("V"):
                        print(step, round(loss, 4), end="; ")
        return best

    def _with(self, weights: np.ndarray) -> Network:
        """Return a network of this shape whose arrays are views of one vector."""
        inner, outer = np.split(weights, [self.inner.size])
        return Network(
            inner=inner.reshape(self.inner.shape), outer=outer.reshape(self.outer.shape)
        )
