"""What a fitted estimator shows of its factors and effects."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .. import _kernels
from .._utils.arguments import check_integer
from .reading import RowReader


class FactorViews(RowReader):
    """Attributes and methods that only look at a fit."""

    @property
    def persistence_(self) -> np.ndarray:
        """(n_layers,): the share of each layer's mean that comes from its own past."""
        check_is_fitted(self)
        return self._fitted.best_posterior.dynamics.persistence

    @property
    def factor_weights_(self) -> list[np.ndarray]:
        """For each layer, (K,): each factor's share of it."""
        check_is_fitted(self)
        return self._fitted.best_posterior.factor_weights()

    @property
    def season_(self) -> tuple[int, ...]:
        """The periods in use, which may be none."""
        check_is_fitted(self)
        return self._fitted.effects.periods

    @property
    def seasonal_profiles_(self) -> list[np.ndarray]:
        """For each period, (period, n_features) factors with mean one."""
        check_is_fitted(self)
        return [
            self._by_column(each) for each in self._fitted.effects.profiles.values()
        ]

    @property
    def covariate_effects_(self) -> np.ndarray:
        """(p, n_features): the change in the log of the mean, per unit."""
        check_is_fitted(self)
        regression = self._fitted.effects.regression
        return self._by_column(regression.effects if regression else np.empty((0, 1)))

    @property
    def covariate_names_(self) -> list[str]:
        """The rows of `covariate_effects_`. A category has one for each later level."""
        n_covariates, effects = len(self.covariate_effects_), self._fitted.effects
        if effects.covariate_names is None:
            names = list(effects.covariate_levels)
        else:
            names = [str(label) for label in effects.covariate_names.labels]
        found = []
        for name in names:
            levels = effects.covariate_levels.get(name)
            found += (
                [f"{name}={each}" for each in levels[1:] or levels]
                if levels
                else [name]
            )
        return found or [f"x{place}" for place in range(n_covariates)]

    @property
    def dispersion_(self) -> np.ndarray:
        """(n_features,): variance over mean, under the negative binomial."""
        check_is_fitted(self)
        if (dispersion := self._fitted.best_posterior.likelihood.dispersion) is None:
            raise AttributeError("dispersion_ needs likelihood='negative_binomial'.")
        return dispersion

    def _by_column(self, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, (len(values), self.n_features_in_)).copy()

    def project_components(self, layer: int) -> np.ndarray:
        """Return a layer's factors in terms of the data's columns.

        Parameters
        ----------
        layer : int
            The layer, counted from the data.

        Returns
        -------
        ndarray of shape (K_layer, n_features)
            Rows sum to one.
        """
        check_is_fitted(self)
        check_integer("layer", layer, 0, len(self.loadings_))
        components = np.array(self.components_)
        for loadings in self.loadings_[:layer]:
            components = _kernels.core.project(loadings, components)
        return components

    def top_features(
        self, layer: int = 0, n: int = 10, feature_names: Any = None
    ) -> list[list[str]]:
        """List each factor's heaviest columns by name, heaviest first.

        Parameters
        ----------
        layer : int, default=0
            The layer, counted from the data.
        n : int, default=10
            Names per factor.
        feature_names : sequence of str or fitted vectoriser, optional
            By default the training frame's columns, or ``x0``, ``x1``, ...

        Returns
        -------
        list of list of str
        """
        order = np.argsort(-self.project_components(layer), axis=1, kind="stable")
        names = self._feature_names(feature_names)
        return [[names[v] for v in row] for row in order[:, : check_integer("n", n)]]
