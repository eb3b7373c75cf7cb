"""Notice undated rows that do not belong where they are taken to be."""

from __future__ import annotations

import numpy as np
from scipy.special import xlogy

from .._input.conditions import Conditions, of_columns
from .._input.series import Series
from .._utils.warnings import warn
from .effects import Effects
from .settings import SETTINGS

_MIN_MATCHES = 3  # rows that must recur, however few there are
_TINY_EXPOSURE = 1e-30  # stands in for zero, as a divisor


def find_among(fingerprints: np.ndarray, known: np.ndarray) -> int | None:
    """Return the place in earlier rows at which most of these recur, if any.

    Both arrays hold one number for each row.
    """
    values, known_rows, counts = np.unique(known, return_index=True, return_counts=True)
    # Only a fingerprint that occurs once tells a row's place.
    identifies = (counts == 1) & ~np.isnan(values)
    # A last entry that matches nothing keeps every search within the arrays.
    values = np.append(values[identifies], np.inf)
    known_rows = np.append(known_rows[identifies], 0)
    nearest = np.searchsorted(values, np.nan_to_num(fingerprints))
    matches = values[nearest] == fingerprints
    # Each match votes for the place at which the first of the new rows would lie.
    starts = known_rows[nearest] - np.arange(len(fingerprints))
    starts, votes = np.unique(starts[matches], return_counts=True)
    if votes.max(initial=0) < max(len(fingerprints) / 2, _MIN_MATCHES):
        return None
    return int(starts[votes.argmax()])


def check_phase(
    series: Series, conditions: Conditions, effects: Effects, seen_at: dict[int, int]
) -> None:
    """Warn if the rows were seen elsewhere, or fit another phase far better.

    `seen_at` holds, by period, the position at which the first row was seen before.
    """
    for period, positions in conditions.positions.items():
        shift = (seen_at.get(period, positions[0]) - positions[0]) % period
        if shift != 0 or _fits_elsewhere(series, conditions, effects, period):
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
    columns = series.some_columns(SETTINGS.sample_cells)
    phases = conditions.positions[period] % period
    values = series.dense(columns)
    profile = of_columns(effects.profiles[period], columns)
    # The exposure leaves out this period's factor, and is zero in missing cells.
    exposure = effects.factors(conditions, columns).total / profile[phases]
    exposure = exposure * ~np.isnan(values)
    values = np.nan_to_num(values)

    # In these Poisson deviances a column's level is its total over its exposure.
    totals = values.sum(axis=0)
    exposed = _sums_by_shift(exposure, profile, phases).clip(_TINY_EXPOSURE)
    saturated = xlogy(values, values / np.maximum(exposure, _TINY_EXPOSURE)).sum(axis=0)
    fitted = _sums_by_shift(values, np.log(profile), phases)
    fitted += xlogy(totals, totals / exposed)
    deviance_by_shift = 2 * (saturated - fitted).sum(axis=1)

    assumed = deviance_by_shift[0]
    best = deviance_by_shift.min()
    per_cell = max(best / max(np.count_nonzero(exposure), 1), 1.0)
    return bool(
        best < SETTINGS.phase_deviance_share * assumed
        and assumed - best > SETTINGS.phase_least_gain * per_cell
    )


def _sums_by_shift(
    cells: np.ndarray, profile: np.ndarray, phases: np.ndarray
) -> np.ndarray:
    """Sum cells[t] * profile[phases[t] + shift] over the rows, for all shifts at once.

    `cells` is (n_steps, n_columns), `profile` (period, n_columns or 1), and the result
    (period, n_columns). It is a circular correlation, which the FFT computes.
    """
    period = len(profile)
    by_phase = np.zeros((period, cells.shape[1]))
    np.add.at(by_phase, phases, cells)
    spectrum = np.fft.rfft(by_phase, axis=0).conj() * np.fft.rfft(profile, axis=0)
    return np.fft.irfft(spectrum, period, axis=0)
