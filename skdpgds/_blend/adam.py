"""Adam with decoupled weight decay, and a running mean of the weights."""

import numpy as np

from .. import _kernels
from .settings import SETTINGS

# The rows of the one array that `adam_step` takes, in the kernel's order.
_ROWS = (
    "weights",
    "gradient",
    "decay",
    "first_moment",
    "second_moment",
    "mean_weights",
)
_LAST_RATE_SHARE = 0.1  # of the full rate, at the last step
_MEAN_SPANS = 8  # the running mean comes to span one part in so many of the steps


class Adam:
    """One run of `n_steps`. The caller writes `gradient`, and then calls `step`.

    `weights`, `gradient`, `decay` and `mean_weights` are (n_weights,) views of the
    kernel's array, so they must be changed in place.
    """

    def __init__(self, weights: np.ndarray, *, decay: float, n_steps: int) -> None:
        self._n_steps = n_steps
        self._state = np.zeros((len(_ROWS), len(weights)), np.float32)
        rows = dict(zip(_ROWS, self._state, strict=True))
        self.weights = rows["weights"]
        self.gradient = rows["gradient"]
        self.decay = rows["decay"]
        self.mean_weights = rows["mean_weights"]

        self.weights[:] = weights
        self.mean_weights[:] = weights
        self.decay[:] = decay

    def step(self, number: int) -> None:
        """Move the weights and their running mean. Steps are numbered from one."""
        # At first the mean weighs each step by its number. Later it is exponential.
        gain = max(2 / (number + 1), _MEAN_SPANS / self._n_steps)
        _kernels.core.adam_step(self._state, self._learning_rate(number), number, gain)

    def _learning_rate(self, number: int) -> float:
        """Rise to the full rate, hold it, and fall over about the second half."""
        rising = number / SETTINGS.n_rising_steps
        falling = 2 * (1 + _LAST_RATE_SHARE / 2 - number / self._n_steps)
        return SETTINGS.learning_rate * min(rising, falling, 1)
