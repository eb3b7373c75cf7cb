"""DPGDSTransformer: the layers' states as features."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import wraps
from typing import Any, ClassVar

import numpy as np
from sklearn.base import TransformerMixin
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted, check_non_negative

from ._distributed.blocks import gathered, with_labels_apart
from ._distributed.cluster import current_client
from ._distributed.lazy import lazy_features
from ._estimator.base import WANTS_ROW_DATA, BaseDPGDS
from ._estimator.by_sequence import as_panel
from ._estimator.parameters import document, read_n_threads
from ._fit.cluster import NotDistributable, fit_on_cluster
from ._fit.features import POOLINGS, Trajectory, read_half_lives, read_pooling, shares
from ._fit.settings import Settings
from ._input.frames import is_dask_collection, is_pandas
from ._input.row_data import RowData
from ._panel import Panel
from ._utils.arguments import check_flag, check_integers, check_option
from ._utils.memory import require_memory


class DPGDSTransformer(TransformerMixin, BaseDPGDS):
    """Multilayer features and topics from a Deep Poisson-Gamma Dynamical System.

    Parameters
    ----------
    <parameters>
    inference : {"filter", "smooth"}, default="filter"
        Whether a row's features use only the rows up to it, or later rows too.
    layers : list of int, default=None
        The layers to output, counted from the data. None is all of them.
    normalize : bool, default=False
        Output each layer as shares that sum to one.
    season : None, "auto", int or tuple of int, default=None
        Periods, in rows, whose rhythm is kept out of the features and the factors.
        "auto" tries the day, the week and the year of dated rows.
    half_lives : tuple of float, default=None
        In rows. For each, the features are followed by their exponential averages,
        named like ``layer0_factor3_half_life16``. These start again with each
        sequence. `normalize` acts on each layer after the averaging.
    pooling : tuple of str or None, default=("mean", "share", "last")
        After a fit on a `Panel`, how a sequence's states become one row: their mean,
        that mean as shares of each layer's usual total, and the last row's. Names are
        like ``layer0_factor3_mean``. `half_lives` adds its averages at the last row.
        None gives a row for each row.

    Attributes
    ----------
    <attributes>

    See Also
    --------
    DPGDSRegressor : Forecasts, or a regression on these features in one step.

    References
    ----------
    Guo, Chen, Zhang and Zhou (2018), "Deep Poisson Gamma Dynamical Systems", NeurIPS.

    Examples
    --------
    >>> from skdpgds import DPGDSTransformer
    >>> from skdpgds.datasets import make_dpgds
    >>> X, _ = make_dpgds(n_steps=100, n_features=30, random_state=0)
    >>> DPGDSTransformer((8, 4), random_state=0).fit_transform(X).shape
    (100, 12)
    """

    __metadata_request__transform: ClassVar = WANTS_ROW_DATA

    def __init__(
        self,
        n_components: int | tuple[int, ...] = (32, 16, 8),
        *,
        solver: str = "gibbs",
        likelihood: str = "auto",
        dynamics: str = "balanced",
        scale: str = "constant",
        steady_state: bool = False,
        tau0: float = 1.0,
        gamma0: float = 100.0,
        eta0: float = 0.1,
        epsilon0: float = 0.1,
        max_iter: int = 1000,
        burn_in: float = 0.5,
        window: int = 60,
        learning_decay: float = 0.5,
        learning_offset: float = 50.0,
        initial_state: str = "average",
        n_chains: int = 1,
        n_jobs: int | None = None,
        n_threads: int | None = None,
        warm_start: bool = False,
        verbose: int = 0,
        random_state: Any = None,
        inference: str = "filter",
        layers: list[int] | None = None,
        normalize: bool = False,
        season: Any = None,
        persistence: Any = "auto",
        half_lives: Any = None,
        early_stopping: bool | str = "auto",
        pooling: Any = POOLINGS,
    ) -> None:
        self.n_components = n_components
        self.solver = solver
        self.likelihood = likelihood
        self.dynamics = dynamics
        self.scale = scale
        self.steady_state = steady_state
        self.tau0 = tau0
        self.gamma0 = gamma0
        self.eta0 = eta0
        self.epsilon0 = epsilon0
        self.max_iter = max_iter
        self.burn_in = burn_in
        self.window = window
        self.learning_decay = learning_decay
        self.learning_offset = learning_offset
        self.initial_state = initial_state
        self.n_chains = n_chains
        self.n_jobs = n_jobs
        self.n_threads = n_threads
        self.warm_start = warm_start
        self.verbose = verbose
        self.random_state = random_state
        self.inference = inference
        self.layers = layers
        self.normalize = normalize
        self.season = season
        self.persistence = persistence
        self.half_lives = half_lives
        self.early_stopping = early_stopping
        self.pooling = pooling

    def transform(
        self,
        X: Any,
        *,
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> Any:
        """Return the chosen layers' states side by side.

        Row t uses the rows up to t only, unless ``inference="smooth"``. The keywords
        are those of `fit`, and their effects are kept out of the features.

        Parameters
        ----------
        X : array-like, sparse matrix or dataframe of shape (n_steps, n_features)
            Rows, as in `fit`.
        sequence_ids, times, exposure, covariates : array-like, optional
            What goes with the rows, as in `fit`.

        Returns
        -------
        ndarray of shape (n_steps, n_features_out)
            For a Dask array or frame, a lazy one with the same partitions and index.
            After a fit on a Panel, a row for each sequence: see `pooling`.
        """
        data = RowData(sequence_ids, times, exposure, covariates)
        frame, (X, data) = X, self._labelled(X, data)
        if not is_dask_collection(X) or self._fitted.panel:
            return self._features(X, data)
        names = list(self.get_feature_names_out())
        has_labels = data.sequence_ids is not None
        by_sequence = has_labels and self.inference == "filter" and not self.season_
        # A copy, so that a later fit does not reach into the lazy result.
        return lazy_features(copy(self)._features, frame, X, data, names, by_sequence)

    def _features(self, X: Any, data: RowData) -> np.ndarray:
        (table, start), model = self._causal_rows(X, data), self._model
        layers, summaries = self._output(len(self.transitions_))[0], self._summaries()
        smooth, n_threads = self.inference == "smooth", read_n_threads(self)
        summarise: Any = Trajectory.pooled if self._pools() else Trajectory.averaged

        def features(found: list[Trajectory]) -> np.ndarray:
            blocks = [summarise(found[i], each) for each in summaries for i in layers]
            return np.hstack([*map(shares, blocks)] if self.normalize else blocks)

        if self._pools() and not smooth:
            return model.pool(table.series, features, n_threads)
        width = sum(model.best_posterior.priors.widths) * len(summaries)
        require_memory(24.0 * table.n_steps * width, "Pass X in smaller parts.")
        return features(model.filter(table.series, start, n_threads, smooth=smooth))

    def fit_transform(
        self,
        X: Any,
        y: Any = None,
        *,
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> Any:
        """Fit, then transform the same rows. For their posterior, see `theta_`.

        Parameters
        ----------
        X : array-like, sparse matrix or dataframe of shape (n_steps, n_features)
            Rows, as in `fit`.
        y : array-like of shape (n_steps,) or (n_steps, n_targets), optional
            The regressor's target. The transformer ignores it.
        sequence_ids, times, exposure, covariates : array-like, optional
            What goes with the rows, as in `fit`.

        Returns
        -------
        ndarray of shape (n_steps, n_features_out)
        """
        data = RowData(sequence_ids, times, exposure, covariates)
        given = data.given()
        return self.fit(X, **given).transform(X, **given)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Return the data that features stand for, from the lowest chosen layer.

        What the features leave out takes its training average: the layer's total
        under `normalize`, the row's scale under ``scale="per_step"``, and the
        exposure, season and covariates.

        Parameters
        ----------
        X : array-like of shape (n_steps, n_features_out)
            Features, as `transform` gives them.

        Returns
        -------
        ndarray of shape (n_steps, n_features)
        """
        n_out, shown = len(self.get_feature_names_out()), self._model.best_posterior
        features = check_array(X, dtype=np.float64)
        if features.shape[1] != n_out:
            raise ValueError(
                f"X has {features.shape[1]} columns, but transform gives {n_out}."
            )
        check_non_negative(features, "inverse_transform")
        layers, widths = self._output(len(self.transitions_))[0], shown.priors.widths
        lowest = min(layers)
        start = sum(widths[layer] for layer in layers[: layers.index(lowest)])
        require_memory(16.0 * len(features) * self.n_features_in_, "Pass fewer rows.")
        theta, units = features[:, start : start + widths[lowest]], shown.units()
        totals = [
            (a * b).sum() for a, b in zip(shown.average.theta, units, strict=True)
        ]
        if self.normalize or lowest:
            usual = 1.0 if self.normalize else totals[lowest]
            theta = theta * (totals[0] / usual)
        for loadings in reversed(self.loadings_[:lowest]):
            theta = theta @ loadings
        return shown.expected_rows(theta / units[0], np.array([shown.average.delta]))

    def score(
        self,
        X: Any,
        y: Any = None,
        *,
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> float:
        """Return a held-out log-likelihood per row. Higher is better.

        The columns are split into four folds. Each fold is scored under the states
        filtered from the other three, so no value helps to predict itself.

        Parameters
        ----------
        X : array-like, sparse matrix or dataframe of shape (n_steps, n_features)
            Rows, as in `fit`.
        y : array-like of shape (n_steps,) or (n_steps, n_targets), optional
            The regressor's target. The transformer ignores it.
        sequence_ids, times, exposure, covariates : array-like, optional
            What goes with the rows, as in `fit`.

        Returns
        -------
        float
            Higher is better.
        """
        data = RowData(sequence_ids, times, exposure, covariates)
        return self._fitted.held_out_log_likelihood(*self._causal_rows(X, data))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return ``layer0_factor0``, ... `input_features` is only checked.

        Parameters
        ----------
        input_features : sequence of str, optional
            The columns' names, which must be those seen in `fit`.

        Returns
        -------
        ndarray of str
        """
        check_is_fitted(self)
        if input_features is not None:
            input_features = [
                n for n in input_features if n != self._model.label_column
            ]
            known = getattr(self, "feature_names_in_", input_features)
            if not np.array_equal(known, input_features):
                raise ValueError("input_features is not equal to feature_names_in_")
            if len(input_features) != self.n_features_in_:
                raise ValueError(
                    "input_features should have length equal to number of features "
                    f"({self.n_features_in_}), got {len(input_features)}"
                )
        layers, summaries = self._output(len(self.transitions_))[0], self._summaries()
        endings = [
            f"_{each}" if isinstance(each, str) else f"_half_life{each:g}" * bool(each)
            for each in summaries
        ]
        names = [
            f"layer{layer}_factor{factor}{ending}"
            for ending in endings
            for layer in layers
            for factor in range(len(self.transitions_[layer]))
        ]
        return np.array(names, dtype=object)

    def _settings(self) -> Settings:
        settings = super()._settings()
        half_lives = self._output(len(settings.priors.widths))[1][1:]
        read_pooling(self.pooling)
        return replace(settings, half_lives=half_lives)

    def _half_lives(self) -> tuple[float, ...]:
        return read_half_lives(self.half_lives)

    def _fit(self, X: Any, y: Any, data: RowData, streaming: bool) -> None:
        if not is_dask_collection(X):
            return super()._fit(X, y, data, streaming)
        name, (X, data) = data.sequence_ids, with_labels_apart(X, data)
        old, settings = self._resumed(False), self._settings()
        try:
            model, states = fit_on_cluster(old, X, data, settings, self._read_training)
        except NotDistributable as obstacle:
            X, data = gathered(
                X, data, f"It cannot be fitted on a cluster: {obstacle}."
            )
            return super()._fit(X, y, data, streaming)
        self._keep(replace(model, label_column=name if isinstance(name, str) else None))
        self._client = current_client()
        self.theta_ = states[:-1]
        self.delta_ = states[-1] if settings.priors.per_step else self.delta_

    def _pools(self) -> bool:
        return self._fitted.panel is not None and read_pooling(self.pooling) is not None

    def _summaries(self) -> tuple[Any, ...]:
        """Return what each block of features is: a pooling, or a half-life or zero."""
        first = read_pooling(self.pooling) if self._pools() else None
        return *(first or [0.0]), *self._half_lives()

    def _output(self, n_layers: int) -> tuple[tuple[int, ...], tuple[float, ...]]:
        """Return the layers to output, and the half-lives with a zero in front."""
        half_lives = 0.0, *read_half_lives(self.half_lives)
        check_option("inference", self.inference, ["filter", "smooth"])
        check_flag("normalize", self.normalize)
        if self.layers is None:
            return tuple(range(n_layers)), half_lives
        layers = check_integers("layers", self.layers, 0, n_layers - 1)
        if len(set(layers)) < len(layers):
            raise ValueError(
                f"The 'layers' parameter repeats a layer: {self.layers!r}."
            )
        return layers, half_lives


def _wrapped(method: Any) -> Any:
    """Mend `set_output`: it computes a Dask result, and misses a Panel's ids."""

    @wraps(method)
    def chosen(self: DPGDSTransformer, X: Any, *others: Any, **keywords: Any) -> Any:
        if is_dask_collection(X):
            return method.__wrapped__(self, X, *others, **keywords)
        pools = method.__name__ == "transform" and self._pools()
        if pools and not isinstance(X, Panel):
            X, keywords = as_panel(*self._labelled(X, RowData(**keywords)))[0], {}
        found = method(self, X, *others, **keywords)
        if isinstance(X, Panel) and is_pandas(found) and self._pools():
            found.index = X.ids
        return found

    return chosen


for _name in ("transform", "fit_transform"):
    setattr(DPGDSTransformer, _name, _wrapped(getattr(DPGDSTransformer, _name)))
document(DPGDSTransformer, "average")
