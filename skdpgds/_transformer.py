"""DPGDSTransformer: the layers' states as features."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import partial, wraps
from typing import Any, ClassVar

import numpy as np
from sklearn.base import TransformerMixin
from sklearn.utils import check_array
from sklearn.utils.validation import check_non_negative

from ._distributed.chunks import gathered, with_labels_apart
from ._distributed.cluster import current_client
from ._distributed.lazy import lazy_features
from ._estimator.base import WANTS_ROW_DATA, BaseDPGDS
from ._estimator.docstrings import document
from ._estimator.kinds import samples_of
from ._estimator.panel_input import warn_if_learned
from ._estimator.parameters import read_half_lives, read_layers, read_pooling
from ._fit.cluster import NotDistributable, fit_on_cluster
from ._fit.features import POOLINGS, FeatureChoice
from ._fit.held_out_score import held_out_log_likelihood
from ._fit.settings import Settings
from ._input.by_period import refuse_beside_periods, so_far
from ._input.frames import is_dask_collection, is_pandas
from ._input.ids import index_of
from ._input.row_data import RowData
from ._panel import Panel
from ._utils.arguments import check_flag, check_input_features, check_option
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
        None gives a row for each row. Under pandas output, a Panel's rows are indexed
        by their sequence and time.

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
        n_components: str | int | tuple[int, ...] = (32, 16, 8),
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
        store_states: bool = True,
        keep_draws: int = 0,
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
        self.store_states = store_states
        self.keep_draws = keep_draws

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
        samples = samples_of(self)
        counts, data = samples.labelled(X, data)
        if not (is_dask_collection(counts) and samples.transforms_lazily):
            return self._features(counts, data)
        names = list(self.get_feature_names_out())
        has_labels = data.sequence_ids is not None
        by_sequence = has_labels and self.inference == "filter" and not self.season_
        # A copy, so that a later fit does not reach into the lazy result.
        return lazy_features(copy(self)._features, X, counts, data, names, by_sequence)

    def _features(self, X: Any, data: RowData) -> np.ndarray:
        return samples_of(self).features(X, data, self._fitted_choice())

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
            Only checked, as in `fit`.
        sequence_ids, times, exposure, covariates : array-like, optional
            What goes with the rows, as in `fit`.

        Returns
        -------
        ndarray of shape (n_steps, n_features_out)
        """
        keywords = RowData(sequence_ids, times, exposure, covariates).as_keywords()
        return self.fit(X, y, **keywords).transform(X, **keywords)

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
        n_out = len(self.get_feature_names_out())
        features = check_array(X, dtype=np.float64)
        if features.shape[1] != n_out:
            raise ValueError(
                f"X has {features.shape[1]} columns, but transform gives {n_out}."
            )
        check_non_negative(features, "inverse_transform")
        require_memory(16.0 * len(features) * self.n_features_in_, "Pass fewer rows.")
        return self._fitted_choice().expected_rows(features, self._model.best_posterior)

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
        filtered from the other three, so no value helps to predict itself. Of a
        stretch of `Panel.by_period`, earlier rows are filtered but not scored.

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
        refuse_beside_periods(X, y, "y")
        table, start = samples_of(self).read_causal(X, data)
        warn_if_learned(self._model, table)
        return held_out_log_likelihood(self._model, table, start)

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
        choice = self._fitted_choice()
        if input_features is not None:
            label_column = self._model.label_column
            names = [name for name in input_features if name != label_column]
            check_input_features(self, names)
        return np.array(choice.names(self._model.widths), dtype=object)

    def _choice(self, n_layers: int, pooling: tuple[str, ...] | None) -> FeatureChoice:
        """Check the parameters of the output, which may be changed after a fit."""
        inference = check_option("inference", self.inference, ["filter", "smooth"])
        return FeatureChoice(
            layers=read_layers(self.layers, n_layers),
            pooling=pooling,
            half_lives=self._half_lives(),
            normalize=check_flag("normalize", self.normalize),
            smooth=inference == "smooth",
        )

    def _fitted_choice(self) -> FeatureChoice:
        samples = samples_of(self)
        return self._choice(len(samples.model.widths), samples.pooling(self.pooling))

    def _settings(self) -> Settings:
        settings = super()._settings()
        choice = self._choice(len(settings.priors.widths), read_pooling(self.pooling))
        return replace(settings, half_lives=choice.half_lives)

    def _half_lives(self) -> tuple[float, ...]:
        return read_half_lives(self.half_lives)

    def _fit(self, X: Any, y: Any, data: RowData, *, streaming: bool) -> None:
        if is_dask_collection(X):
            try:
                return self._fit_on_cluster(X, data)
            except NotDistributable as obstacle:
                cure = f"It cannot be fitted on a cluster: {obstacle}."
                X, data = gathered(X, data, cure)
        return super()._fit(X, y, data, streaming=streaming)

    def _fit_on_cluster(self, X: Any, data: RowData) -> None:
        labels = data.sequence_ids
        X, data = with_labels_apart(X, data)
        settings = self._settings()
        previous = self._previous(streaming=False)
        read = partial(self._read_training, previous=previous)
        fitted = fit_on_cluster(X, data, settings, previous, read)
        self._keep(fitted.model, sequence_ids=labels)
        if not settings.store_states:
            return
        self._client = current_client()
        self.theta_ = fitted.theta
        if settings.priors.per_step:
            self.delta_ = fitted.delta


# scikit-learn has wrapped both methods for `set_output`. Its wrapper would compute a
# Dask result, give pooled features the index of the rows, and a Panel's rows none.


def _lazy_for_dask(method: Any) -> Any:
    @wraps(method)
    def wrapper(self: DPGDSTransformer, X: Any, *others: Any, **keywords: Any) -> Any:
        chosen = method.__wrapped__ if is_dask_collection(X) else method
        return chosen(self, X, *others, **keywords)

    return wrapper


def _indexed_by_sample(transform: Any) -> Any:
    @wraps(transform)
    def wrapper(self: DPGDSTransformer, X: Any, **keywords: Any) -> Any:
        samples = samples_of(self)
        X = so_far(X)
        if is_dask_collection(X) or samples.pooling(self.pooling) is None:
            features = transform(self, X, **keywords)
            if isinstance(X, Panel) and is_pandas(features):
                features.index = X._row_index()
            return features
        X, data = samples.labelled(X, RowData(**keywords))
        panel, _ = samples.as_samples(X, data)
        features = transform(self, panel)
        if is_pandas(features):
            features.index = index_of(panel.ids)
        return features

    return wrapper


DPGDSTransformer.transform = _indexed_by_sample(  # type: ignore[method-assign]
    _lazy_for_dask(DPGDSTransformer.transform)
)
DPGDSTransformer.fit_transform = _lazy_for_dask(  # type: ignore[method-assign]
    DPGDSTransformer.fit_transform
)
document(DPGDSTransformer, initial_state="average")
