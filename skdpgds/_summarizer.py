"""ColumnSummarizer: the hand-made features of a Panel's sequences."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ._input.by_period import refuse_beside_periods, so_far
from ._input.column_means import SUMMARIES, column_summaries
from ._input.gathering import empty_panel
from ._input.ids import index_of
from ._input.labels import Columns
from ._input.pairing import check_order
from ._input.reader import read_table
from ._input.row_data import RowData
from ._input.sequences import bounds_of, sequence_of_row
from ._input.series import Series
from ._panel import Panel
from ._utils.arguments import check_input_features
from ._utils.indices import with_narrow_indices
from ._utils.memory import require_memory
from ._utils.optional import require

FORMAT_VERSION = 1  # of a pickle, which holds the attributes as they are


class ColumnSummarizer(TransformerMixin, BaseEstimator):
    """Describe each sequence of a `Panel` by plain averages of its columns.

    These are the features that one would make by hand. Use them as a baseline, or in a
    ``FeatureUnion`` with `DPGDSTransformer`. Each is the square root of a column's

    - ``mean`` over the sequence's rows;
    - ``recent_mean``, in which a row weighs 0.7 of the next;
    - ``share`` of the sum of all columns' means.

    Means skip missing cells, and rows whose exposure is zero. A column that was never
    observed is zero, and a recent mean fades to zero once its column has been missing
    for about sixty rows. Times, covariates and any other exposure are not used.

    Attributes
    ----------
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of str
        The column names, if the Panel had names that are all strings.

    Examples
    --------
    >>> from skdpgds import Panel
    >>> from skdpgds.preprocessing import ColumnSummarizer
    >>> panel = Panel([[2, 0], [6, 0], [0, 9]], ["ann", "ann", "bob"])
    >>> ColumnSummarizer().fit_transform(panel).toarray().round(2)
    array([[2.  , 0.  , 2.09, 0.  , 1.  , 0.  ],
           [0.  , 3.  , 0.  , 3.  , 0.  , 1.  ]])
    """

    _container: str | None = None  # what `set_output` has asked for

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the columns, and nothing else.

        Parameters
        ----------
        X : Panel
            Or its `snapshots`, or a stretch of `Panel.by_period`.
        y : array-like of shape (n_sequences,), optional
            Only its order is checked against the Panel's `ids`, for a Pipeline's sake.

        Returns
        -------
        self
        """
        panel = _as_panel(X)
        refuse_beside_periods(X, y, "y")
        check_order(y, "y", panel.ids, panel._origin, strict=False)
        _read(panel)  # to refuse bad values now
        columns = panel._labels
        self._column_description = columns.description if columns else None
        self.n_features_in_ = panel.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if columns and columns.are_text:
            self.feature_names_in_ = np.array(columns.labels, dtype=object)
        return self

    def transform(self, X: Any) -> Any:
        """Return all columns' means, then their recent means, then their shares.

        Parameters
        ----------
        X : Panel
            Named columns are matched to the fitted ones. An absent column is zero, and
            an unknown one is left out. A stretch of `Panel.by_period` is read as the
            Panel up to its end.

        Returns
        -------
        CSR matrix of shape (n_sequences, 3 * n_features)
            Under pandas or polars output, a dense frame. pandas' is indexed by `ids`.
        """
        panel = _as_panel(X)._matching(self._columns)
        if panel.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {panel.shape[1]} features, but ColumnSummarizer is expecting "
                f"{self.n_features_in_}. Give the same columns, or name them in both."
            )
        blocks = column_summaries(_read(panel).all_rows())
        features = with_narrow_indices(sparse.hstack(blocks, format="csr"))
        container = self._container or get_config()["transform_output"]
        if container == "default":
            return features

        # scikit-learn makes no frame of a sparse matrix, and does not know the ids.
        n_sequences, width = features.shape
        cure = "Use set_output(transform='default'), which is sparse."
        require_memory(8.0 * n_sequences * width, cure)
        if container != "pandas":
            return features.toarray()
        pd = require("pandas", "pandas", "pandas output")
        return pd.DataFrame(features.toarray(), index=index_of(panel.ids), copy=False)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return names like ``milk_mean``, ``milk_recent_mean`` and ``milk_share``.

        Parameters
        ----------
        input_features : sequence of str, optional
            The columns' names. By default those seen in `fit`, or ``x0``, ``x1``, ...

        Returns
        -------
        ndarray of str
        """
        columns = self._columns
        if input_features is not None:
            labels = list(input_features)
            check_input_features(self, labels)
        elif columns:
            labels = columns.labels
        else:
            labels = [f"x{column}" for column in range(self.n_features_in_)]
        names = [f"{label}_{summary}" for summary in SUMMARIES for label in labels]
        return np.array(names, dtype=object)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose what `transform` returns.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            A sparse matrix, or a dense frame. None changes nothing.

        Returns
        -------
        self
        """
        super().set_output(transform=transform)
        self._container = transform or self._container
        return self

    @property
    def _columns(self) -> Columns | None:
        check_is_fitted(self)
        if self._column_description is None:
            return None
        return Columns(self._column_description)

    def __sklearn_clone__(self) -> Self:
        return type(self)().set_output(transform=self._container)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.allow_nan = True
        tags.input_tags.positive_only = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = dict(state)
        if attributes.pop("format_version") > FORMAT_VERSION:
            raise ValueError(
                "This ColumnSummarizer was saved by a newer skdpgds. Upgrade skdpgds."
            )
        self.__dict__.update(attributes)


def _as_panel(X: Any) -> Panel:
    panel = so_far(X)
    if not isinstance(panel, Panel):
        raise TypeError(
            f"ColumnSummarizer describes whole sequences, but got {type(X).__name__}. "
            "Pass skdpgds.Panel(X, sequence_ids)."
        )
    if not len(panel):
        raise empty_panel()
    return panel


def _read(panel: Panel) -> Series:
    """Check a Panel's values. Its exposure only marks what could not be observed."""
    sequences = sequence_of_row(bounds_of(panel.lengths))
    data = RowData(sequence_ids=sequences, exposure=panel.exposure)
    return read_table(panel.X, data).series
