"""Estimates of a cell from its column's other rows, and the inputs to weigh them by."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.signal import lfilter

from .._blend.cases import Cases, squash
from .._effects.effects import Factors
from .._effects.level import Block

# What a row's weight keeps with each step away, from the widest window in.
_DECAYS = 0.995, 0.95, 0.8, 0.5, 0.1
_CYCLE_DECAY = 0.7
_WIDER_WEIGHT = 0.02  # in rows: where a window is empty, the next wider one speaks


@dataclass(frozen=True)
class Surroundings:
    """Some columns in full, beside the model's means of them."""

    block: Block
    model: np.ndarray
    factors: Factors
    coverage: np.ndarray  # (n_steps,): the share of each row that was observed
    largest: float

    def _sides(self, values: np.ndarray, decay: float, lag: int = 1) -> np.ndarray:
        """Return discounted sums of the rows before each, and of those after it."""
        out = np.empty((2, *values.shape))
        for start, stop in pairwise(self.block.bounds):
            part = np.pad(values[start:stop], ((0, (start - stop) % lag), (0, 0)))
            cycles = part.reshape(-1, lag * values.shape[1])
            for side, way in zip(out, (1, -1), strict=True):
                sums = lfilter([0, 1], [1, -decay], cycles[::way], axis=0)[::way]
                side[start:stop] = sums.reshape(part.shape)[: stop - start]
        return out

    def _levels(self, base: np.ndarray, guess: np.ndarray) -> list[np.ndarray]:
        """Return each window's ratio of the values to a base, widest first."""
        block, levels = self.block, [guess]
        base = base * (block.effort > 0)
        weight = _WIDER_WEIGHT * (base.mean(axis=0) + 1e-100)
        for decay in _DECAYS:
            above, below = (
                self._sides(x, decay).sum(axis=0) for x in (block.values, base)
            )
            slack = weight * (10 if decay == _DECAYS[0] else decay**4)
            levels.append((above + slack * levels[-1]) / (below + slack))
        return levels[1:]

    def _terms(self) -> list[np.ndarray]:
        block, exposure = self.block, self.factors.total
        floor, seen = 1e-3 * block.unit, block.effort > 0
        model = self.model + floor * exposure
        usual = model.sum(axis=0) / np.maximum(exposure.sum(axis=0), 1e-100)
        plain = [level * exposure for level in self._levels(exposure, usual)]
        corrected = [level * model for level in self._levels(model, np.ones(1))[1:]]
        terms = [model, *plain, *corrected]
        # The same phase of nearby cycles corrects a season that drifts.
        for period in self.factors.phases:
            for base in (plain[3], corrected[2]):
                sums = (
                    self._sides(x, _CYCLE_DECAY, period)
                    for x in (block.values, base * seen)
                )
                above, below = (each.sum(axis=0) + block.unit + base for each in sums)
                terms.append(base * above / below)
        return terms

    def _gaps(self) -> list[np.ndarray]:
        """Return how far off the nearest observed rows are, on the two sides."""
        near = self._sides(1.0 * (self.block.effort > 0), 0.5)
        distances = np.log1p(-np.log2(np.clip(near, 1e-60, 1)))
        return [distances.min(axis=0), distances.max(axis=0), near.sum(axis=0) / 2 - 1]

    def cases(self, rows: np.ndarray, columns: np.ndarray) -> Cases:
        """Describe some cells. No term or input has read the cell's own value."""
        block, unit = self.block, self.block.unit
        seen = 1.0 * (block.effort > 0)
        everywhere = [term.clip(1e-9 * unit, self.largest) for term in self._terms()]
        roots = np.sqrt(block.values / unit + 0.25)
        errors = [
            4 * seen * (np.sqrt(t / unit + 0.25) - roots) ** 2 for t in everywhere
        ]

        def around(values: np.ndarray, decay: float) -> np.ndarray:
            return self._sides(values, decay)[:, rows, columns].sum(axis=0)

        lasting = np.log(
            [(e.sum(axis=0) + 1) / (seen.sum(axis=0) + 1) + 0.3 for e in errors]
        )[:, columns]
        recent = np.log(
            (around(errors[4], 0.85) + 0.1) / (around(seen, 0.85) + 0.1) + 0.3
        )
        terms = np.array([term[rows, columns] for term in everywhere])
        logs = np.log(terms / unit + 0.5)
        above, below = (
            self._sides(x, 0.3)[:, rows, columns] for x in (block.values, block.effort)
        )
        before, after = np.log((above + unit / 2) / (below + 0.01))
        two_sided = np.minimum(2 * below.min(axis=0) / (below.max(axis=0) + 1e-9), 1)
        slope = np.abs(after - before) * two_sided
        directions = [
            logs[5] - logs[4],
            logs[4] - logs[3],
            logs[8] - logs[4],
            logs[9] - logs[8],
            slope**2 / (1 + slope),
        ]
        scale = np.exp(-0.25 * (lasting[4] + recent))
        gaps = (np.sqrt(terms / unit + 0.25) - np.sqrt(terms[3] / unit + 0.25)) * scale
        coverage = self.coverage[rows]
        inputs = [
            np.ones(1),
            *(each[rows, columns] for each in self._gaps()),
            4 * (1 - coverage) * coverage,
            2.0 * (coverage == 0),
            squash(logs[2] - 2) / 2,
            squash(lasting[4] / 2),
            squash(recent - lasting[4]),
            squash(slope),
            *squash(3 * (lasting - lasting[1:].min(axis=0))),
            *squash(2 * gaps),
            *squash(2 * np.array(directions)),
        ]
        return Cases.of(
            rows.shape,
            terms=list(terms),
            penalties=list(np.maximum(lasting - lasting[1:].min(axis=0) - 0.2, 0) * 3),
            directions=directions,
            inputs=inputs,
            scales=[],
        )
