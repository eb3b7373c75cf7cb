"""Estimates of a cell from its column's other rows, and the inputs to weigh them by."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.signal import lfilter

from .._blend.cases import ROOT_VARIANCE, Cases, named, squash, stabilised_root
from .._effects.effects import Factors
from .._effects.level import ColumnBlock
from .settings import SETTINGS

Named = dict[str, np.ndarray]

# These are in counts, and keep ratios and logs finite in a column of zeros.
_MODEL_FLOOR = 1e-3
_LEAST_TERM = 1e-9
_HALF_COUNT = 0.5
# These do the same where nothing was observed.
_LEAST_EXPOSURE = 1e-100
_LEAST_NEARNESS = 1e-60
_SIDE_PRIOR_EXPOSURE = 0.01
_LEAST_SIDE_EXPOSURE = 1e-9
_RECENT_PRIOR_ROWS = 0.1  # which have a loss of one
_SLACK_POWER = 4  # of its decay: the narrower a window, the less a wider one counts


@dataclass(frozen=True)
class _LogLosses:
    """The logs of the terms' losses, for n cells."""

    lasting: np.ndarray  # (n,): the narrow average's, over the whole column
    recent: np.ndarray  # (n,): the same, around the cell
    over_best: np.ndarray  # (n_terms, n): each term's lasting one, less the best's


@dataclass(frozen=True)
class Surroundings:
    """Some columns in full, beside the model's means of them.

    Unless they are said to be of some cells, arrays are (n_steps, n_columns).
    """

    block: ColumnBlock
    model: np.ndarray
    factors: Factors
    coverage: np.ndarray  # (n_steps,): the share of each row that was observed
    largest: float  # the likelihood's largest mean

    def cases(self, rows: np.ndarray, columns: np.ndarray) -> Cases:
        """Describe some cells. No term or input has read the cell's own value.

        The factors on inputs bring their usual range to about one.
        """
        unit = self.block.unit
        everywhere = {
            name: term.clip(_LEAST_TERM * unit, self.largest)
            for name, term in self._terms().items()
        }
        losses = self._log_losses(everywhere, rows, columns)
        terms = {name: term[rows, columns] for name, term in everywhere.items()}
        logs = {name: np.log(term / unit + _HALF_COUNT) for name, term in terms.items()}
        slope = self._slope(rows, columns)
        directions = {
            "narrowest": logs["narrowest"] - logs["narrow"],
            "narrow": logs["narrow"] - logs["medium"],
            "model": logs["narrow_model"] - logs["narrow"],
            "narrowest_model": logs["narrowest_model"] - logs["narrow_model"],
            "slope": slope**2 / (1 + slope),
        }
        inputs = {
            "one": np.ones(1),
            **self._missingness_inputs(rows, columns),
            "volume": squash(logs["wide"] - 2) / 2,
            "loss": squash(losses.lasting / 2),
            "loss_rise": squash(losses.recent - losses.lasting),
            "slope": squash(slope),
            **named("lasting_loss", terms, squash(3 * losses.over_best)),
            **named("gap", terms, squash(2 * self._gaps(terms, losses))),
            **{
                f"direction:{name}": squash(2 * change)
                for name, change in directions.items()
            },
        }
        beyond = np.maximum(losses.over_best - SETTINGS.loss_tolerance, 0)
        return Cases.of(
            rows.shape,
            terms=terms,
            penalties=dict(zip(terms, beyond * SETTINGS.loss_penalty, strict=True)),
            directions=directions,
            inputs=inputs,
            scales={},
        )

    @property
    def _seen(self) -> np.ndarray:
        """Return one for each observed cell, and zero for the others."""
        return (self.block.effort > 0).astype(np.float64)

    def _sides(self, values: np.ndarray, *, decay: float, lag: int = 1) -> np.ndarray:
        """Return discounted sums of the rows before each, and of those after it.

        Only rows a multiple of `lag` away count. The result is (2, n_steps, n_columns).
        """
        sides = np.empty((2, *values.shape))
        for start, stop in pairwise(self.block.bounds):
            length = stop - start
            # With a whole cycle in each row, the filter runs over each phase alone.
            padded = np.pad(values[start:stop], ((0, -length % lag), (0, 0)))
            cycles = padded.reshape(-1, lag * values.shape[1])
            for side, way in zip(sides, (1, -1), strict=True):
                # This is sums[t] = cycles[t - 1] + decay * sums[t - 1], either way.
                sums = lfilter([0, 1], [1, -decay], cycles[::way], axis=0)[::way]
                side[start:stop] = sums.reshape(padded.shape)[:length]
        return sides

    def _around(self, values: np.ndarray, *, decay: float, lag: int = 1) -> np.ndarray:
        """Return the discounted sums of both sides together."""
        return self._sides(values, decay=decay, lag=lag).sum(axis=0)

    def _terms(self) -> Named:
        """Return each term's estimate of every cell."""
        exposure = self.factors.total
        model = self.model + _MODEL_FLOOR * self.block.unit * exposure
        usual = model.sum(axis=0) / np.maximum(exposure.sum(axis=0), _LEAST_EXPOSURE)
        terms = {"model": model}
        for name, level in self._ratios_to(exposure, guess=usual).items():
            terms[name] = level * exposure
        for name, correction in self._ratios_to(model, guess=np.ones(1)).items():
            if name != "widest":
                terms[f"{name}_model"] = correction * model
        for period in self.factors.phases:
            for name in ("narrow", "narrow_model"):
                terms[f"{name}_cycle_{period}"] = self._by_phase(terms[name], period)
        return terms

    def _ratios_to(self, base: np.ndarray, *, guess: np.ndarray) -> Named:
        """Return each window's ratio of the values to a base, widest first.

        Each is shrunk toward the wider one before it, and the widest toward `guess`.
        """
        base = base * (self.block.effort > 0)
        weight = SETTINGS.wider_weight * (base.mean(axis=0) + _LEAST_EXPOSURE)
        ratios = {}
        for name, decay in SETTINGS.decays:
            value_sums = self._around(self.block.values, decay=decay)
            base_sums = self._around(base, decay=decay)
            share = SETTINGS.model_weight if name == "widest" else decay**_SLACK_POWER
            slack = weight * share
            ratios[name] = (value_sums + slack * guess) / (base_sums + slack)
            guess = ratios[name]
        return ratios

    def _by_phase(self, term: np.ndarray, period: int) -> np.ndarray:
        """Correct a term by the same phase of nearby cycles, for a drifting season."""
        block = self.block
        decay = SETTINGS.cycle_decay
        value_sums = self._around(block.values, decay=decay, lag=period)
        term_sums = self._around(term * (block.effort > 0), decay=decay, lag=period)
        # Adding the same to both shrinks their ratio toward one.
        return term * (value_sums + block.unit + term) / (term_sums + block.unit + term)

    def _log_losses(
        self, terms: Named, rows: np.ndarray, columns: np.ndarray
    ) -> _LogLosses:
        """Judge the terms of every cell by the observed ones, on behalf of some."""
        unit = self.block.unit
        seen = self._seen
        roots = stabilised_root(self.block.values, unit)

        def cell_losses(term: np.ndarray) -> np.ndarray:
            return seen / ROOT_VARIANCE * (stabilised_root(term, unit) - roots) ** 2

        def near_cells(values: np.ndarray) -> np.ndarray:
            sides = self._sides(values, decay=SETTINGS.loss_decay)
            return sides[:, rows, columns].sum(axis=0) + _RECENT_PRIOR_ROWS

        # Each column starts with one row whose loss is one.
        totals = np.array([cell_losses(term).sum(axis=0) for term in terms.values()])
        means = (totals + 1) / (seen.sum(axis=0) + 1)
        lasting = np.log(means + SETTINGS.loss_floor)[:, columns]
        # The model has seen the observed cells, so it cannot set the standard.
        names = list(terms)
        best = np.delete(lasting, names.index("model"), axis=0).min(axis=0)
        recent = near_cells(cell_losses(terms["narrow"])) / near_cells(seen)
        return _LogLosses(
            lasting=lasting[names.index("narrow")],
            recent=np.log(recent + SETTINGS.loss_floor),
            over_best=lasting - best,
        )

    def _gaps(self, terms: Named, losses: _LogLosses) -> np.ndarray:
        """Return some cells' terms less their medium average, in deviations."""
        roots = stabilised_root(np.array(list(terms.values())), self.block.unit)
        # A loss is a variance. So this is one over the root of their geometric mean.
        per_deviation = np.exp(-0.25 * (losses.lasting + losses.recent))
        return (roots - roots[list(terms).index("medium")]) * per_deviation

    def _slope(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return how much the log level changes across some cells, up or down."""
        block = self.block
        values = self._sides(block.values, decay=SETTINGS.side_decay)[:, rows, columns]
        effort = self._sides(block.effort, decay=SETTINGS.side_decay)[:, rows, columns]
        levels = (values + _HALF_COUNT * block.unit) / (effort + _SIDE_PRIOR_EXPOSURE)
        before, after = np.log(levels)
        # It counts in full if one side has at least half of the other's evidence.
        balance = 2 * effort.min(axis=0) / (effort.max(axis=0) + _LEAST_SIDE_EXPOSURE)
        return np.abs(after - before) * np.minimum(balance, 1)

    def _missingness_inputs(self, rows: np.ndarray, columns: np.ndarray) -> Named:
        """Tell how far off the nearest observed rows are, and what a cell's row has."""
        # Nearness halves with each step, so minus its binary log is about a distance.
        nearness = self._sides(self._seen, decay=0.5)[:, rows, columns]
        distances = np.log1p(-np.log2(np.clip(nearness, _LEAST_NEARNESS, 1)))
        coverage = self.coverage[rows]
        return {
            "distance:nearer": distances.min(axis=0),
            "distance:further": distances.max(axis=0),
            "distance:both": nearness.sum(axis=0) / 2 - 1,
            "partly_observed": 4 * (1 - coverage) * coverage,
            "unobserved": np.where(coverage == 0, 2.0, 0.0),
        }
