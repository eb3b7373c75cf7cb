"""The expected values of rows, given those on both sides."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._distributed.blocks import gathered
from .._effects.dataset import Dataset
from .._imputing.imputer import Imputer, learn_network
from .._imputing.settings import SETTINGS
from .._input.gaps import filled, missing_cells
from .._input.row_data import ROW_KEYWORDS, RowData
from .._input.series import spans
from .parameters import read_n_threads
from .reading import RowReader

_CELLS_AT_ONCE = 2**16


class Reconstructor(RowReader):
    """`reconstruct` and `impute`."""

    def reconstruct(
        self,
        X: Any = None,
        *,
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> np.ndarray:
        """Return the model's expected values of the training rows, or of X.

        Each row is inferred from all rows, later ones too. Missing cells get a value
        as well, but `impute` finds better ones.

        Parameters
        ----------
        X : array-like, sparse matrix or dataframe of shape (n_steps, n_features)
            Optional. By default the training rows.
        sequence_ids, times, exposure, covariates : array-like, optional
            What goes with the rows, as in `fit`.

        Returns
        -------
        ndarray of shape (n_steps, n_features)
        """
        data = RowData(
            sequence_ids=sequence_ids,
            times=times,
            exposure=exposure,
            covariates=covariates,
        )
        X, data = gathered(X, data, "Pass fewer sequences.")
        pieces = self._reconstructions(X, data)
        n_rows = self._fitted.conditions.n_steps if X is None else np.shape(X)[0]
        return self._collect(pieces, n_rows)

    def impute(
        self,
        X: Any,
        *,
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> Any:
        """Replace each NaN by its expected value, given the rows on both sides.

        The model's reconstruction is mixed with each column's neighbouring rows. The
        weights are learned by hiding more cells of X, so give it all the rows you
        have.

        Parameters
        ----------
        X : array-like, sparse matrix or dataframe of shape (n_steps, n_features)
            Rows, as in `fit`.
        sequence_ids, times, exposure, covariates : array-like, optional
            What goes with the rows, as in `fit`.

        Returns
        -------
        array, sparse matrix or dataframe
            A copy of X in its own form. Observed cells are untouched.
        """
        data = RowData(
            sequence_ids=sequence_ids,
            times=times,
            exposure=exposure,
            covariates=covariates,
        )
        X, data = gathered(X, data, "Pass fewer sequences.")
        placed, fitted = self._place_anywhere(X, data), self._fitted
        rows, columns = missing_cells(X)
        if not len(rows):
            return filled(X, rows, columns, np.empty(0))
        series, n_threads = placed.series(fitted.effects), read_n_threads(self)
        given = Dataset(
            series=series, conditions=placed.conditions, effects=fitted.effects
        )
        rates_for = partial(
            fitted.smoothed_rates, starts=self._starts(data), n_threads=n_threads
        )
        known = fitted.recognises(series)
        imputer = Imputer(
            rows=given, rates=fitted.training_rates() if known else rates_for(series)
        )
        if known and series.n_steps <= SETTINGS.max_rows and not fitted.backlog.n_new:
            # The fitted matrices have seen the cells to hide, and would flatter them.
            rates_for = partial(fitted.refitted_rates, n_threads=n_threads)
        values = imputer.estimates(learn_network(given, rates_for), rows, columns)
        unseen = fitted.unseen[series.summary.n_observed[fitted.unseen] == 0]
        if (guessed := np.isin(columns, unseen) & (values > 0)).any():
            self._warn_of_unseen(unseen, "Their filling, the other columns' mean, is")
            values[guessed] = imputer.typical(rows[guessed], unseen)
        return filled(X, rows, columns, values)

    def _reconstructions(
        self, X: Any, data: RowData, comes_next: bool = False
    ) -> Iterator[tuple[slice, np.ndarray]]:
        check_is_fitted(self)
        fitted = self._fitted
        if X is None:
            data.refuse(ROW_KEYWORDS, "Pass X too, or leave it out.")
            if not fitted.conditions.n_steps:
                raise ValueError(
                    "The training rows stayed on the cluster. Pass some as X."
                )
            rates, conditions = fitted.training_rates(), fitted.conditions
        else:
            placed = (
                self._place(X, data, None)
                if comes_next
                else self._place_anywhere(X, data)
            )
            series, conditions = placed.series(fitted.effects), placed.conditions
            rates = fitted.smoothed_rates(
                series, self._starts(data), read_n_threads(self)
            )

        def means(start: int, stop: int) -> tuple[slice, np.ndarray]:
            rows = slice(start, stop)
            exposure = fitted.effects.factors(conditions[rows]).total
            return rows, rates.means(rows, slice(None), exposure)

        size = _CELLS_AT_ONCE // self.n_features_in_ + 1
        return (means(*ends) for ends in spans(0, conditions.n_steps, size))
