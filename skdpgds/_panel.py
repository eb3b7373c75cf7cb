"""Panel: many sequences, each of which scikit-learn sees as one sample."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import sparse

from ._input.frames import as_frame, is_dask_collection
from ._input.gathering import gather, stacked, taken
from ._input.labels import Columns
from ._input.matching import matched
from ._input.matrices import holds_truth, read_series
from ._input.row_data import RowData, check_same_rows
from ._input.sequences import bounds_of, rows_of, sequence_of_row
from ._utils.memory import require_memory
from ._utils.optional import require


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Panel:
    """Many short sequences of counts, such as one for each customer or patient.

    scikit-learn sees one sample for each sequence, so any split, search or Pipeline
    works on a Panel as it does on a list of texts. Positions, a slice or a mask select
    sequences. A Panel cannot be changed.

    Parameters
    ----------
    X : array-like, sparse matrix or dataframe of shape (n_rows, n_features)
        The rows of all sequences, in any order. NaN is missing.
    sequence_ids : array-like of shape (n_rows,), or str
        Each row's label, or the name of the column or index level that holds it.
        Sequences come in the order in which their labels first appear.
    times : array-like of shape (n_rows,) or str, optional
        Dates or step numbers, by which each sequence is sorted. By default the dates
        in a pandas index, if it has any.
    exposure, covariates : array-like, optional
        One entry for each row, as in the estimators' `fit`.

    Attributes
    ----------
    X : ndarray or CSR matrix of shape (n_rows, n_features)
        The rows, one sequence after another.
    ids : ndarray of shape (n_sequences,)
        Each sequence's label.
    lengths : ndarray of shape (n_sequences,)
        Each sequence's number of rows.
    times, exposure, covariates : array-like or None
        What goes with the rows of `X`.

    See Also
    --------
    skdpgds.preprocessing.count_events : Makes a Panel from a log, given ``by=``.

    Examples
    --------
    >>> from skdpgds import Panel
    >>> panel = Panel([[1, 0], [0, 2], [3, 1]], ["ann", "bob", "ann"])
    >>> panel
    <Panel of 2 sequences: 3 rows by 2 columns>
    >>> panel.totals().tolist()
    [[4, 1], [0, 2]]
    """

    X: Any
    ids: np.ndarray
    lengths: np.ndarray
    times: Any
    exposure: Any
    covariates: Any
    _labels: Columns | None
    _boolean: bool  # X held truth values, which its missing cells hide

    def __init__(
        self,
        X: Any,
        sequence_ids: Any,
        *,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> None:
        if is_dask_collection(X):
            raise ValueError(
                "A Panel is held in memory. Call X.compute() first, or count a lazy "
                "log with skdpgds.preprocessing.count_events(by=...)."
            )
        data = RowData(sequence_ids, times, exposure, covariates)
        X, order, ids, lengths, times = gather(as_frame(X), data)
        known = {"exposure": exposure, "covariates": covariates}
        for name, values in known.items():
            check_same_rows(X, values, name, strict=True)
        self.__setstate__(
            {name: taken(each, order, name, len(order)) for name, each in known.items()}
            | {"X": read_series(X).matrix[order], "ids": ids, "lengths": lengths}
            | {"times": times, "_labels": Columns.of(X), "_boolean": holds_truth(X)}
        )

    @classmethod
    def from_sequences(cls, sequences: Any, ids: Any = None) -> Panel:
        """Make a Panel of separate sequences.

        Parameters
        ----------
        sequences : list of matrices, or array of shape (n_sequences, n_steps, V)
            Each has its rows oldest first. All have the same columns.
        ids : array-like of shape (n_sequences,), optional
            Their labels. By default 0, 1, 2, ...

        Returns
        -------
        Panel
        """
        X, lengths = stacked(sequences)
        ids = np.arange(len(lengths)) if ids is None else ids
        if len(ids) != len(lengths):
            raise ValueError(
                f"There are {len(ids)} ids for {len(lengths)} sequences. Give one each."
            )
        if len(labels := cls(np.zeros((len(ids), 1)), ids).ids) < len(ids):
            raise ValueError("ids has repeated labels. Give each sequence its own.")
        return cls(X, sequence_of_row(bounds_of(lengths)))._with(ids=labels)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of sequences and of columns."""
        return len(self), self.X.shape[1]

    @property
    def columns(self) -> Any:
        """The columns' labels, or None if they have none."""
        if self._labels is None or self._labels.library != "pandas":
            return self._labels and list(self._labels.labels)
        return self._labels.index.copy()

    @property
    def sequence_ids(self) -> np.ndarray:
        """The label of each row of `X`."""
        return np.repeat(self.ids, self.lengths)

    def totals(self, *, as_frame: bool = False) -> Any:
        """Return each sequence's summed counts. Missing cells count as zero.

        Parameters
        ----------
        as_frame : bool, default=False
            Return a dense pandas frame, indexed by `ids`.

        Returns
        -------
        ndarray, CSR matrix or pandas.DataFrame of shape (n_sequences, n_features)
            Sparse if the rows are, unless it is a frame.
        """
        n_rows, whole = self.X.shape[0], self.X.dtype.kind != "f"
        ones = np.ones(n_rows, np.int64 if whole else np.float64)
        arrays = ones, np.arange(n_rows), bounds_of(self.lengths)
        values = self.X.astype(ones.dtype)
        np.nan_to_num(values.data if sparse.issparse(values) else values, copy=False)
        sums = sparse.csr_array(arrays, shape=(len(self), n_rows)) @ values
        if not as_frame:
            return sums
        require_memory(8.0 * len(self) * self.shape[1], "Use as_frame=False.")
        sums = sums.toarray() if sparse.issparse(sums) else sums
        pd = require("pandas", "pandas", "as_frame=True")
        return pd.DataFrame(sums, self.ids, self.columns)

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, key: Any) -> Panel:
        if isinstance(key, tuple):
            key, *rest = key
            if not all(each is ... or str(each) == str(slice(None)) for each in rest):
                raise IndexError("A Panel selects sequences only. Select columns of X.")
        if not isinstance(key, slice):
            key = np.asarray(key) if np.size(key) else np.empty(0, np.int64)
            if key.dtype.kind not in "biu" or key.ndim > 1:
                raise IndexError(
                    "A Panel takes positions, a slice or a mask. To select by label, "
                    "use panel[np.isin(panel.ids, labels)]."
                )
        chosen = np.atleast_1d(np.arange(len(self))[key])
        rows = rows_of(bounds_of(self.lengths), chosen)[0]
        names = "X", "times", "exposure", "covariates"
        parts = {n: taken(getattr(self, n), rows, n, self.X.shape[0]) for n in names}
        return self._with(ids=self.ids[chosen], lengths=self.lengths[chosen], **parts)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError(
            "A Panel is not a matrix. For one row for each sequence, use "
            "panel.totals(), or put a DPGDSTransformer first. Its rows are panel.X."
        )

    def __repr__(self) -> str:
        n_rows, width = self.X.shape
        size = f"{n_rows:,} rows by {width:,} columns"
        return f"<Panel of {len(self):,} sequence{'s' * (len(self) != 1)}: {size}>"

    def __getstate__(self) -> dict[str, Any]:
        labels = self._labels and (self._labels.description, self._labels.library)
        return {**self._parts(), "_labels": labels}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(state["_labels"], tuple):
            state = {**state, "_labels": Columns(*state["_labels"])}
        if sparse.issparse(X := state["X"]):
            X.sum_duplicates()  # SciPy would otherwise do so later, in place.
        cells = (X.data, X.indices, X.indptr) if sparse.issparse(X) else ()
        for each in (*state.values(), *cells):
            if isinstance(each, np.ndarray):
                each.flags.writeable = False
        self.__dict__.update(state)

    def _parts(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _with(self, **changes: Any) -> Panel:
        return panel_of(**self._parts() | changes)

    def _matching(self, known: Columns | None) -> Panel:
        """Return the Panel in a fitted model's columns, if both have names."""
        if known is None or self._labels is None or known.labels == self._labels.labels:
            return self
        parts = self.X, self.exposure, self.covariates
        X, exposure, covariates = matched(*parts, self._labels, known)
        return self._with(X=X, exposure=exposure, covariates=covariates, _labels=known)


def panel_of(**parts: Any) -> Panel:
    """Make a Panel of parts that are in order already, and that nothing else holds."""
    panel, absent = object.__new__(Panel), {"exposure": None, "covariates": None}
    panel.__setstate__(absent | {"_boolean": False} | parts)
    return panel
