"""The learned effects, and the factors that they give to any rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._input.categories import Levels
from .._input.conditions import Conditions, of_columns
from .._input.exposure import Exposure
from .._input.labels import Columns
from .._input.table import Table
from .covariates import Regression
from .request import unknown_phase_error

_MIN_TABLE_ENTRY = 1e-18  # keeps a product of factors positive in single precision


@dataclass(frozen=True)
class Factors:
    """The exposure of some rows and its parts: (n_steps, n_features), or one column."""

    effort: np.ndarray
    season: np.ndarray
    covariates: np.ndarray
    phases: dict[int, np.ndarray]

    @property
    def total(self) -> np.ndarray:
        """Return the whole exposure."""
        return self.effort * self.season * self.covariates

    def __getitem__(self, rows: slice | np.ndarray) -> Factors:
        return Factors(
            effort=self.effort[rows],
            season=self.season[rows],
            covariates=self.covariates[rows],
            phases={period: phase[rows] for period, phase in self.phases.items()},
        )


class _ColumnPart(NamedTuple):
    """A part of the exposure that differs between columns."""

    keys: list[np.ndarray]  # each (n_steps,); rows with equal keys have equal factors
    factors_at: Callable[[np.ndarray], np.ndarray]  # gives (n_rows, n_features)


@dataclass(frozen=True)
class Effects:
    """Each part has mean one in each column of the training rows.

    So theta and the factors describe counts at a column's usual exposure.
    """

    # For each period, (period, n_features), or one column that all share.
    profiles: dict[int, np.ndarray] = field(default_factory=dict)
    season_required: bool = False  # the season was asked for, so it may not be left out
    usual_effort: np.ndarray | None = None  # (1, n_features), or (1, 1)
    regression: Regression | None = None
    covariate_names: Columns | None = None
    covariate_levels: Levels = field(default_factory=dict)

    @property
    def periods(self) -> tuple[int, ...]:
        """Return the periods in use."""
        return tuple(self.profiles)

    def check(self, table: Table) -> None:
        """Ask for what the model was fitted with, and refuse what it was not."""
        for name, fitted, passed in (
            ("exposure", self.usual_effort, table.exposure),
            ("covariates", self.regression, table.covariates),
        ):
            if fitted is not None and passed is None:
                raise ValueError(
                    f"The model was fitted with {name}, so it needs {name}= here too: "
                    "one entry for every row given, and then for every row to forecast."
                )
            if fitted is None and passed is not None:
                raise ValueError(
                    f"The model was fitted without {name}. Leave {name}= out, or fit "
                    "again with it."
                )
        if self.regression is not None and table.covariates is not None:
            if self.covariate_names and table.covariate_names:
                self.covariate_names.check(table.covariate_names, "covariates")
            self.regression.check(table.covariates)

    def applied(self, table: Table) -> Table:
        """Return rows that are placed in time, with their seasons and exposure."""
        table = replace(table, periods=self.periods)
        if not table.n_steps:
            return table
        conditions = table.conditions
        if self.season_required and self.periods and not conditions.positions:
            raise unknown_phase_error()
        return replace(table, series=table.series.exposed(self.exposure(conditions)))

    def factors(
        self, conditions: Conditions, columns: np.ndarray | slice = slice(None)
    ) -> Factors:
        """Return the factors of some columns, or of all."""
        effort = season = covariates = np.ones((conditions.n_steps, 1))
        if conditions.exposure is not None and self.usual_effort is not None:
            usual = of_columns(self.usual_effort, columns)
            effort = of_columns(conditions.exposure, columns) / usual
        phases = self._phases(conditions)
        for period, phase in phases.items():
            season = season * of_columns(self.profiles[period][phase], columns)
        if conditions.covariates is not None and self.regression is not None:
            covariates = self.regression.factors(conditions.covariates, columns)
        return Factors(
            effort=effort, season=season, covariates=covariates, phases=phases
        )

    def _phases(self, conditions: Conditions) -> dict[int, np.ndarray]:
        """Return the rows' phases, in each period for which their place is known."""
        return {
            period: conditions.positions[period] % period
            for period in self.profiles
            if period in conditions.positions
        }

    def exposure(self, conditions: Conditions) -> Exposure | None:
        """Return the product of the factors, with a table of its distinct rows."""
        phases = self._phases(conditions)
        if not phases and conditions.exposure is None and conditions.covariates is None:
            return None
        # What all columns share takes one number a row. Only the rest needs the table.
        shared = np.ones(conditions.n_steps)
        parts = []
        for period, phase in phases.items():
            profile = self.profiles[period]
            if profile.shape[1] == 1:
                shared *= profile[phase, 0]
            else:
                parts.append(_season_part(profile, phase))
        covariates = conditions.covariates
        if covariates is not None and self.regression is not None:
            if covariates.shape[1] == 1 and self.regression.is_shared:
                shared *= self.regression.factors(covariates)[:, 0]
            else:
                parts.append(_covariate_part(self.regression, covariates))
        if conditions.exposure is not None and self.usual_effort is not None:
            effort = conditions.exposure / self.usual_effort
            largest = effort.max(axis=1, keepdims=True)
            shared *= largest[:, 0]
            # A cell of exposure zero is marked as missing, so its entry is never used.
            effort = np.where(effort > 0, effort / np.where(largest, largest, 1), 1)
            if (effort != 1).any():
                parts.append(_effort_part(effort))
        return _tabulated(shared, parts)


def _season_part(profile: np.ndarray, phase: np.ndarray) -> _ColumnPart:
    return _ColumnPart(keys=[phase], factors_at=lambda rows: profile[phase[rows]])


def _covariate_part(regression: Regression, covariates: np.ndarray) -> _ColumnPart:
    if covariates.shape[1] == 1:
        keys = list(covariates[:, 0].T)
    else:
        keys = [np.arange(len(covariates))]
    return _ColumnPart(
        keys=keys, factors_at=lambda rows: regression.factors(covariates[rows])
    )


def _effort_part(effort: np.ndarray) -> _ColumnPart:
    row_numbers = np.arange(len(effort))
    return _ColumnPart(keys=[row_numbers], factors_at=lambda rows: effort[rows])


def _tabulated(shared: np.ndarray, parts: list[_ColumnPart]) -> Exposure:
    """Multiply the parts, once for each distinct combination of their keys."""
    if not parts:
        return Exposure(rows=shared)
    keys = [key for part in parts for key in part.keys]
    _, distinct_rows, patterns = np.unique(
        np.column_stack(keys), axis=0, return_index=True, return_inverse=True
    )
    table = parts[0].factors_at(distinct_rows)
    for part in parts[1:]:
        table = table * part.factors_at(distinct_rows)
    table = np.maximum(table, _MIN_TABLE_ENTRY).astype(np.float32)
    return Exposure(rows=shared, table=table, patterns=patterns.ravel())
