"""The learned effects, and the factors that they give to any rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from .._input.categories import Levels
from .._input.conditions import Conditions, of_columns
from .._input.exposure import Exposure
from .._input.labels import Columns
from .._input.table import Table
from .covariates import Regression
from .request import unplaced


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
            phases={period: each[rows] for period, each in self.phases.items()},
        )


@dataclass(frozen=True)
class Effects:
    """Each part has mean one in each column of the training rows.

    So theta and the factors describe counts at a column's usual exposure.
    """

    # For each period, (period, n_features), or one column that all share.
    profiles: dict[int, np.ndarray] = field(default_factory=dict)
    needs_place: bool = False  # the season was asked for, so it may not be left out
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
        for name, fitted, given in (
            ("exposure", self.usual_effort, table.exposure),
            ("covariates", self.regression, table.covariates),
        ):
            if fitted is not None and given is None:
                raise ValueError(
                    f"The model was fitted with {name}, so it needs {name}= here too: "
                    "one entry for every row given, and then for every row to forecast."
                )
            if fitted is None and given is not None:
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
        if self.needs_place and self.periods and not conditions.positions:
            raise unplaced()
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
        known = [period for period in self.profiles if period in conditions.positions]
        return {period: conditions.positions[period] % period for period in known}

    def exposure(self, conditions: Conditions) -> Exposure | None:
        """Return the product of the factors, with a table of its distinct rows."""
        phases, n_steps = self._phases(conditions), conditions.n_steps
        if not phases and conditions.exposure is None and conditions.covariates is None:
            return None
        rows, each_row = np.ones(n_steps), np.arange(n_steps)
        keys: list[np.ndarray] = []
        parts: list[Callable[..., np.ndarray]] = []
        for period, phase in phases.items():
            profile = self.profiles[period]
            if profile.shape[1] == 1:
                rows *= profile[phase, 0]
            else:
                keys.append(phase)
                parts.append(lambda t, p=profile, phase=phase: p[phase[t]])
        values, regression = conditions.covariates, self.regression
        if values is not None and regression is not None:
            if values.shape[1] == 1 and regression.is_shared:
                rows *= regression.factors(values)[:, 0]
            else:
                keys += list(values[:, 0].T) if values.shape[1] == 1 else [each_row]
                parts.append(lambda t: regression.factors(values[t]))
        if conditions.exposure is not None and self.usual_effort is not None:
            effort = conditions.exposure / self.usual_effort
            # A cell of exposure zero is marked as missing, so its entry is never used.
            largest = effort.max(axis=1, keepdims=True)
            effort = np.where(effort > 0, effort / np.where(largest, largest, 1), 1)
            rows *= largest[:, 0]
            if (effort != 1).any():
                keys.append(each_row)
                parts.append(lambda t: effort[t])
        if not parts:
            return Exposure(rows=rows)
        _, firsts, patterns = np.unique(
            np.column_stack(keys), axis=0, return_index=True, return_inverse=True
        )
        table = parts[0](firsts)
        for part in parts[1:]:
            table = table * part(firsts)
        table = np.maximum(table, 1e-18).astype(np.float32)
        return Exposure(rows=rows, table=table, patterns=patterns.ravel())
