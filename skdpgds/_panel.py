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
        gathered = gather(as_frame(X), data)
        X = gathered.X
        order = gathered.order
        check_same_rows(X, exposure, "exposure", strict=True)
        check_same_rows(X, covariates, "covariates", strict=True)
        self.__setstate__(
            {
                "exposure": taken(exposure, order, "exposure", n_rows=len(order)),
                "covariates": taken(covariates, order, "covariates", n_rows=len(order)),
                "X": read_series(X).matrix[order],
                "ids": gathered.ids,
                "lengths": gathered.lengths,
                "times": gathered.times,
                "_labels": Columns.of(X),
                "_boolean": holds_truth(X),
            }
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
        if ids is None:
            ids = np.arange(len(lengths))
        if len(ids) != len(lengths):
            raise ValueError(
                f"There are {len(ids)} ids for {len(lengths)} sequences. Give one each."
            )
        # A Panel of one row for each id checks them as it would any sequence_ids.
        distinct_ids = cls(np.zeros((len(ids), 1)), ids).ids
        if len(distinct_ids) < len(ids):
            raise ValueError("ids has repeated labels. Give each sequence its own.")
        return cls(X, sequence_of_row(bounds_of(lengths)))._with(ids=distinct_ids)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of sequences and of columns."""
        return len(self), self.X.shape[1]

    @property
    def columns(self) -> Any:
        """The columns' labels, or None if they have none."""
        if self._labels is None:
            return None
        if self._labels.library != "pandas":
            return list(self._labels.labels)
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
        n_rows = self.X.shape[0]
        # In a wide type, sums of small integers or booleans cannot wrap.
        dtype = np.float64 if self.X.dtype.kind == "f" else np.int64
        values = self.X.astype(dtype)
        np.nan_to_num(values.data if sparse.issparse(values) else values, copy=False)
        # Row i of this matrix has a one for each row of sequence i.
        membership = sparse.csr_array(
            (np.ones(n_rows, dtype), np.arange(n_rows), bounds_of(self.lengths)),
            shape=(len(self), n_rows),
        )
        sums = membership @ values
        if not as_frame:
            return sums
        n_bytes = len(self) * self.shape[1] * np.dtype(dtype).itemsize
        require_memory(n_bytes, "Use as_frame=False.")
        if sparse.issparse(sums):
            sums = sums.toarray()
        pd = require("pandas", "pandas", "as_frame=True")
        return pd.DataFrame(sums, index=self.ids, columns=self.columns)

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, key: Any) -> Panel:
        chosen = _selected_positions(key, n_sequences=len(self))
        rows, _ = rows_of(bounds_of(self.lengths), chosen)
        by_row = {
            name: taken(getattr(self, name), rows, name, n_rows=self.X.shape[0])
            for name in ("X", "times", "exposure", "covariates")
        }
        return self._with(ids=self.ids[chosen], lengths=self.lengths[chosen], **by_row)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError(
            "A Panel is not a matrix. For one row for each sequence, use "
            "panel.totals(), or put a DPGDSTransformer first. Its rows are panel.X."
        )

    def __repr__(self) -> str:
        n_rows, n_features = self.X.shape
        noun = "sequence" if len(self) == 1 else "sequences"
        size = f"{n_rows:,} rows by {n_features:,} columns"
        return f"<Panel of {len(self):,} {noun}: {size}>"

    def __getstate__(self) -> dict[str, Any]:
        state = self._parts()
        if self._labels is not None:
            # As plain values, the labels tie a pickle to no private class.
            state["_labels"] = (self._labels.description, self._labels.library)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Set the fields, and make their arrays read-only. Every Panel is made here."""
        if isinstance(state["_labels"], tuple):
            description, library = state["_labels"]
            state = {**state, "_labels": Columns(description, library)}
        parts = list(state.values())
        X = state["X"]
        if sparse.issparse(X):
            X.sum_duplicates()  # SciPy would otherwise do so later, in place.
            parts += [X.data, X.indices, X.indptr]
        for part in parts:
            if isinstance(part, np.ndarray):
                part.flags.writeable = False
        self.__dict__.update(state)

    def _parts(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _with(self, **changes: Any) -> Panel:
        return panel_of(**(self._parts() | changes))

    def _matching(self, known: Columns | None) -> Panel:
        """Return the Panel in a fitted model's columns, if both have names."""
        if known is None or self._labels is None or known.labels == self._labels.labels:
            return self
        X, exposure, covariates = matched(
            self.X, self.exposure, self.covariates, columns=self._labels, fitted=known
        )
        return self._with(X=X, exposure=exposure, covariates=covariates, _labels=known)


def panel_of(**parts: Any) -> Panel:
    """Make a Panel of parts that are in order already, and that nothing else holds."""
    defaults = {"exposure": None, "covariates": None, "_boolean": False}
    panel = object.__new__(Panel)
    panel.__setstate__(defaults | parts)
    return panel


def _selected_positions(key: Any, n_sequences: int) -> np.ndarray:
    """Return the positions of the sequences that `panel[key]` selects."""
    if isinstance(key, tuple):  # scikit-learn selects samples with X[key, ...].
        key, *other_axes = key
        if not all(map(_selects_everything, other_axes)):
            raise IndexError("A Panel selects sequences only. Select columns of X.")
    if not isinstance(key, slice):
        # NumPy would give an empty list the type float.
        key = np.asarray(key) if np.size(key) else np.empty(0, np.int64)
        if key.dtype.kind not in "biu" or key.ndim > 1:
            raise IndexError(
                "A Panel takes positions, a slice or a mask. To select by label, "
                "use panel[np.isin(panel.ids, labels)]."
            )
    return np.atleast_1d(np.arange(n_sequences)[key])


def _selects_everything(key: Any) -> bool:
    if isinstance(key, slice):
        return key.start is None and key.stop is None and key.step is None
    return key is ...
