"""Estimates of a cell from its column's other rows, and the inputs to weigh them by."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.signal import lfilter

from .._blend.cases import Cases, named, squash
from .._effects.effects import Factors
from .._effects.level import ColumnBlock
from .settings import SETTINGS


@dataclass(frozen=True)
class Surroundings:
    """Some columns in full, beside the model's means of them."""

    block: ColumnBlock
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

    def _levels(self, base: np.ndarray, guess: np.ndarray) -> dict[str, np.ndarray]:
        """Return each window's ratio of the values to a base, widest first."""
        block, levels = self.block, {}
        base = base * (block.effort > 0)
        weight = SETTINGS.wider_weight * (base.mean(axis=0) + 1e-100)
        for name, decay in SETTINGS.decays:
            above, below = (
                self._sides(x, decay).sum(axis=0) for x in (block.values, base)
            )
            slack = weight * (SETTINGS.model_weight if name == "widest" else decay**4)
            levels[name] = guess = (above + slack * guess) / (below + slack)
        return levels

    def _terms(self) -> dict[str, np.ndarray]:
        block, exposure = self.block, self.factors.total
        floor, seen = 1e-3 * block.unit, block.effort > 0
        model = self.model + floor * exposure
        usual = model.sum(axis=0) / np.maximum(exposure.sum(axis=0), 1e-100)
        terms = {"model": model}
        for name, level in self._levels(exposure, usual).items():
            terms[name] = level * exposure
        for name, level in self._levels(model, np.ones(1)).items():
            if name != "widest":
                terms[f"{name}_model"] = level * model
        # The same phase of nearby cycles corrects a season that drifts.
        for period in self.factors.phases:
            for name in ("narrow", "narrow_model"):
                base = terms[name]
                sums = (
                    self._sides(x, SETTINGS.cycle_decay, period)
                    for x in (block.values, base * seen)
                )
                above, below = (each.sum(axis=0) + block.unit + base for each in sums)
                terms[f"{name}_cycle_{period}"] = base * above / below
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
        everywhere = {
            n: x.clip(1e-9 * unit, self.largest) for n, x in self._terms().items()
        }
        names, roots = list(everywhere), np.sqrt(block.values / unit + 0.25)
        errors = {
            name: 4 * seen * (np.sqrt(term / unit + 0.25) - roots) ** 2
            for name, term in everywhere.items()
        }

        def around(values: np.ndarray) -> np.ndarray:
            sides = self._sides(values, SETTINGS.loss_decay)
            return sides[:, rows, columns].sum(axis=0) + 0.1

        losses = [(e.sum(axis=0) + 1) / (seen.sum(axis=0) + 1) for e in errors.values()]
        lasting = np.log(np.add(losses, SETTINGS.loss_floor))[:, columns]
        usual = lasting[names.index("narrow")]
        excess = lasting - np.delete(lasting, names.index("model"), axis=0).min(axis=0)
        recent = np.log(around(errors["narrow"]) / around(seen) + SETTINGS.loss_floor)
        terms = {name: term[rows, columns] for name, term in everywhere.items()}
        logs = {name: np.log(term / unit + 0.5) for name, term in terms.items()}
        above, below = (
            self._sides(x, SETTINGS.side_decay)[:, rows, columns]
            for x in (block.values, block.effort)
        )
        before, after = np.log((above + unit / 2) / (below + 0.01))
        two_sided = np.minimum(2 * below.min(axis=0) / (below.max(axis=0) + 1e-9), 1)
        slope = np.abs(after - before) * two_sided
        directions = {
            "narrowest": logs["narrowest"] - logs["narrow"],
            "narrow": logs["narrow"] - logs["medium"],
            "model": logs["narrow_model"] - logs["narrow"],
            "narrowest_model": logs["narrowest_model"] - logs["narrow_model"],
            "slope": slope**2 / (1 + slope),
        }
        sizes = np.sqrt(np.array([*terms.values()]) / unit + 0.25)
        gaps = (sizes - sizes[names.index("medium")]) * np.exp(-0.25 * (usual + recent))
        coverage, distances = (
            self.coverage[rows],
            [x[rows, columns] for x in self._gaps()],
        )
        inputs = {
            "one": np.ones(1),
            **named("distance", ("nearer", "further", "both"), distances),
            "partly_observed": 4 * (1 - coverage) * coverage,
            "unobserved": 2.0 * (coverage == 0),
            "volume": squash(logs["wide"] - 2) / 2,
            "loss": squash(usual / 2),
            "loss_rise": squash(recent - usual),
            "slope": squash(slope),
            **named("lasting_loss", names, squash(3 * excess)),
            **named("gap", names, squash(2 * gaps)),
            **{
                f"direction:{name}": squash(2 * each)
                for name, each in directions.items()
            },
        }
        penalties = (
            np.maximum(excess - SETTINGS.loss_tolerance, 0) * SETTINGS.loss_penalty
        )
        return Cases.of(
            rows.shape,
            terms=terms,
            penalties=dict(zip(names, penalties, strict=True)),
            directions=directions,
            inputs=inputs,
            scales={},
        )
