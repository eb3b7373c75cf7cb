"""Panel: many sequences, each of which scikit-learn sees as one sample."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import sparse

from ._input.column_types import ColumnType
from ._input.frames import as_frame, is_dask_collection
from ._input.gathering import gather, stacked, taken
from ._input.ids import index_levels, index_of
from ._input.labels import Columns
from ._input.matching import matched
from ._input.matrices import holds_truth, read_series
from ._input.mistakes import check_keys
from ._input.pairing import Origin, lined_up
from ._input.plain import from_plain, to_plain
from ._input.row_data import RowData, check_same_rows, pandas_index
from ._input.sequences import bounds_of, position_in_sequence, rows_of, sequence_of_row
from ._utils.indices import with_narrow_indices
from ._utils.memory import require_memory
from ._utils.optional import require

# Of a pickled Panel. Those without a version hold the fields as they were, pandas
# objects and all. A new one needs a step in `_from_saved`, and files in tests/saved/.
FORMAT_VERSION = 1


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Panel:
    """Many short sequences of counts, such as one for each customer or patient.

    scikit-learn sees one sample for each sequence, so any split, search or Pipeline
    works on a Panel as it does on a list of texts. Positions, a slice or a mask select
    sequences. A mask that is indexed by `ids` selects those that it names. A Panel
    cannot be changed.

    Parameters
    ----------
    X : array-like, sparse matrix or dataframe of shape (n_rows, n_features)
        The rows of all sequences, in any order. NaN is missing.
    sequence_ids : array-like of shape (n_rows,), or str
        Each row's label, or the name of the column or index level that holds it.
        Sequences come in the order in which their labels first appear. A label is any
        hashable value, such as a tuple from a MultiIndex.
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
    _origin: Origin
    _key_types: dict[str, ColumnType | None]  # in which results give ids and times back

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
        self._hold(_gathered_parts(X, data, has_own_keys=True))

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
        is_numbered = ids is None
        if is_numbered:
            ids = np.arange(len(lengths))
        if len(ids) != len(lengths):
            raise ValueError(
                f"There are {len(ids)} ids for {len(lengths)} sequences. Give one each."
            )
        # One row for each id checks them as any sequence_ids are.
        keys = gather(np.zeros((len(ids), 1)), RowData(ids))
        if len(keys.ids) < len(ids):
            raise ValueError("ids has repeated labels. Give each sequence its own.")
        numbers = RowData(sequence_of_row(bounds_of(lengths)))
        parts = _gathered_parts(X, numbers, has_own_keys=False)
        labelled = {
            "ids": keys.ids,
            "_origin": Origin(keys.ids, is_numbered=is_numbered),
            "_key_types": keys.key_types,
        }
        return panel_of(**(parts | labelled))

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
            Return a dense pandas frame, indexed by `ids`. Tuples make a MultiIndex.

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
            return with_narrow_indices(sums) if sparse.issparse(sums) else sums
        n_bytes = len(self) * self.shape[1] * np.dtype(dtype).itemsize
        require_memory(n_bytes, "Use as_frame=False.")
        if sparse.issparse(sums):
            sums = sums.toarray()
        pd = require("pandas", "pandas", "as_frame=True")
        return pd.DataFrame(sums, index=index_of(self.ids), columns=self.columns)

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, key: Any) -> Panel:
        chosen = _selected_positions(key, self)
        rows, _ = rows_of(bounds_of(self.lengths), chosen)
        by_row = {
            name: taken(getattr(self, name), rows, name, n_rows=self.X.shape[0])
            for name in ("X", "times", "exposure", "covariates")
        }
        return self._with(
            ids=self.ids[chosen],
            lengths=self.lengths[chosen],
            _origin=self._origin.selected(chosen),
            **by_row,
        )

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
        labels = self._labels
        saved = {
            "X": self.X,
            "ids": self.ids,
            "lengths": self.lengths,
            "times": self.times,
            "exposure": self.exposure,
            "covariates": self.covariates,
            "columns": None if labels is None else (labels.description, labels.library),
            "boolean": self._boolean,
            # The origin's ids are left out: a selection must not carry everyone's.
            "is_numbered": self._origin.is_numbered,
            "numberings": self._origin.numberings,
            "key_types": self._key_types,
        }
        plain = {name: to_plain(value) for name, value in saved.items()}
        return plain | {"format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._hold(_from_saved(state))

    def _hold(self, parts: dict[str, Any]) -> None:
        """Set the fields, and make their arrays read-only. Every Panel is made here."""
        defaults: dict[str, Any] = {
            "exposure": None,
            "covariates": None,
            "_boolean": False,
            "_origin": Origin(parts["ids"]),
            "_key_types": {},
        }
        parts = defaults | parts
        arrays = list(parts.values())
        if sparse.issparse(parts["X"]):
            X = with_narrow_indices(parts["X"])
            X.sum_duplicates()  # SciPy would otherwise do so later, in place.
            parts["X"] = X
            arrays += [X.data, X.indices, X.indptr]
        for array in arrays:
            if isinstance(array, np.ndarray):
                array.flags.writeable = False
        self.__dict__.update(parts)

    def _parts(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _with(self, **changes: Any) -> Panel:
        parts = self._parts()
        if "ids" in changes and "_origin" not in changes:  # These are other sequences.
            del parts["_origin"]
            parts["_key_types"] = self._key_types | {"sequence": None}
        return panel_of(**(parts | changes))

    def _row_index(self) -> Any:
        """Return a pandas index of each row's sequence and time, or else its step."""
        times = self.times
        if times is None:
            times = position_in_sequence(bounds_of(self.lengths))
        levels = [level.repeat(self.lengths) for level in index_levels(self.ids)]
        names = ["sequence"] if len(levels) == 1 else [None] * len(levels)
        pd = require("pandas", "pandas", "An index of the rows")
        return pd.MultiIndex.from_arrays([*levels, times], names=[*names, "time"])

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
    panel = object.__new__(Panel)
    panel._hold(parts)
    return panel


def _gathered_parts(X: Any, data: RowData, *, has_own_keys: bool) -> dict[str, Any]:
    """Return a Panel's fields. A user's own keys may still be among the columns."""
    gathered = gather(as_frame(X), data)
    X = gathered.X
    order = gathered.order
    parts = {}
    for name in ("exposure", "covariates"):
        values = getattr(data, name)
        check_same_rows(X, values, name, strict=True)
        parts[name] = taken(values, order, name, n_rows=len(order))
    series = read_series(X)
    columns = Columns.of(X)
    if has_own_keys:
        check_keys(series, gathered, columns)
    return parts | {
        "X": series.matrix[order],
        "ids": gathered.ids,
        "lengths": gathered.lengths,
        "times": gathered.times,
        "_labels": columns,
        "_boolean": holds_truth(X),
        "_key_types": gathered.key_types,
    }


def _from_saved(state: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a Panel that was pickled in any format so far."""
    version = state.get("format_version")
    if version is None:
        return state | {"_labels": _columns(state["_labels"])}
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This Panel was saved in format version {version} by a newer skdpgds. "
            f"This one reads formats up to {FORMAT_VERSION}. Upgrade skdpgds."
        )
    saved = {name: from_plain(value) for name, value in state.items()}
    public = ("X", "ids", "lengths", "times", "exposure", "covariates")
    return {name: saved[name] for name in public} | {
        "_labels": _columns(saved["columns"]),
        "_boolean": saved["boolean"],
        "_origin": Origin(saved["ids"], saved["is_numbered"], saved["numberings"]),
        "_key_types": saved["key_types"],
    }


def _columns(saved: tuple[dict[str, Any], str] | None) -> Columns | None:
    if saved is None:
        return None
    description, library = saved
    return Columns(description, library)


def _selected_positions(key: Any, panel: Panel) -> np.ndarray:
    """Return the positions of the sequences that `panel[key]` selects."""
    if isinstance(key, tuple):  # scikit-learn selects samples with X[key, ...].
        key, *other_axes = key
        if not all(map(_selects_everything, other_axes)):
            raise IndexError("A Panel selects sequences only. Select columns of X.")
    if pandas_index(key) is not None and np.asarray(key).dtype == bool:
        key = lined_up(key, "mask", panel.ids, panel._origin)
    if not isinstance(key, slice):
        # NumPy would give an empty list the type float.
        key = np.asarray(key) if np.size(key) else np.empty(0, np.int64)
        if key.dtype.kind not in "biu" or key.ndim > 1:
            raise IndexError(
                "A Panel takes positions, a slice or a mask. To select by label, "
                "use panel[np.isin(panel.ids, labels)]."
            )
    return np.atleast_1d(np.arange(len(panel))[key])


def _selects_everything(key: Any) -> bool:
    if isinstance(key, slice):
        return key.start is None and key.stop is None and key.step is None
    return key is ...
