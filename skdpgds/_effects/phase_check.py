"""Notice undated rows that do not belong where they are taken to be."""

from __future__ import annotations

import numpy as np
from scipy.special import xlogy

from .._input.conditions import Conditions, of_columns
from .._input.series import Series
from .._utils.warnings import warn
from .effects import Effects
from .settings import SETTINGS


def find_among(fingerprints: np.ndarray, known: np.ndarray) -> int | None:
    """Return the place in earlier rows at which most of these recur, if any."""
    values, first, sizes = np.unique(known, return_index=True, return_counts=True)
    telling = (sizes == 1) & ~np.isnan(values)
    values, first = np.append(values[telling], np.inf), np.append(first[telling], 0)
    places = np.searchsorted(values, np.nan_to_num(fingerprints))
    found = values[places] == fingerprints
    offsets = (first[places] - np.arange(len(places)))[found]
    offsets, votes = np.unique(offsets, return_counts=True)
    if votes.max(initial=0) < max(len(fingerprints) / 2, 3):
        return None
    return int(offsets[votes.argmax()])


def check_phase(
    series: Series, conditions: Conditions, effects: Effects, seen_at: dict[int, int]
) -> None:
    """Warn if the rows were seen elsewhere, or fit another phase far better."""
    for period, positions in conditions.positions.items():
        moved = (seen_at.get(period, positions[0]) - positions[0]) % period
        if moved or _fits_elsewhere(series, conditions, effects, period):
            warn(
                "The rows have no times, so they are taken to follow earlier ones. "
                f"But they do not fit that phase of the season of {period} rows. Pass "
                "times=, with dates or with row numbers from the first training row."
            )
            return


def _fits_elsewhere(
    series: Series, conditions: Conditions, effects: Effects, period: int
) -> bool:
    """Compare every shift of the profile, with a free level for each column."""
    if series.n_steps < period:
        return False
    columns, phases = (
        series.some_columns(SETTINGS.sample_cells),
        conditions.positions[period],
    )
    values, phases = series.dense(columns), phases % period
    profile = of_columns(effects.profiles[period], columns)
    others = effects.factors(conditions, columns).total / profile[phases]
    others, values = others * ~np.isnan(values), np.nan_to_num(values)

    def by_shift(cells: np.ndarray, table: np.ndarray) -> np.ndarray:
        sums = np.zeros((period, cells.shape[1]))
        np.add.at(sums, phases, cells)
        spectrum = np.fft.rfft(sums, axis=0).conj() * np.fft.rfft(table, axis=0)
        return np.fft.irfft(spectrum, period, axis=0)

    totals, exposed = values.sum(axis=0), by_shift(others, profile).clip(1e-30)
    saturated = xlogy(values, values / np.maximum(others, 1e-30)).sum(axis=0)
    fitted = by_shift(values, np.log(profile)) + xlogy(totals, totals / exposed)
    deviances = 2 * (saturated - fitted).sum(axis=1)
    assumed, best = deviances[0], deviances.min()
    per_cell = max(best / max(np.count_nonzero(others), 1), 1.0)
    return bool(
        best < SETTINGS.phase_deviance_share * assumed
        and assumed - best > SETTINGS.phase_least_gain * per_cell
    )
