"""Panel: many sequences, each of which scikit-learn sees as one sample."""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np
from scipy import sparse

from ._input.by_period import PanelByPeriod
from ._input.column_types import ColumnType
from ._input.frames import as_frame, is_dask_collection
from ._input.gathering import empty_panel, gather, stacked, taken
from ._input.ids import index_levels, index_of
from ._input.labels import Columns
from ._input.matching import matched
from ._input.matrices import holds_truth, read_series
from ._input.mistakes import check_keys
from ._input.pairing import Origin, lined_up
from ._input.plain import from_plain, to_plain
from ._input.row_data import RowData, check_same_rows, pandas_index
from ._input.selection import first_axis, positions_selected
from ._input.sequences import (
    Prefixes,
    bounds_of,
    position_in_sequence,
    rows_of,
    rows_of_prefixes,
    sequence_of_row,
)
from ._input.snapshots import FEWER_SNAPSHOTS, History, is_one_time, read_snapshots
from ._time.calendar import Calendar
from ._time.step import Step
from ._utils.indices import with_narrow_indices
from ._utils.memory import require_memory
from ._utils.optional import require

# Of a pickled Panel. Those without a version hold the fields as they were, pandas
# objects and all. A new one needs a step in `_from_saved`, and files in tests/saved/.
FORMAT_VERSION = 1

# While rows are copied, in values of eight bytes:
_VALUES_PER_ROW = 5  # for its position and its time
_VALUES_PER_SPARSE_CELL = 2  # with its column


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Panel:
    """Many short sequences of counts, such as one for each customer or patient.

    scikit-learn sees one sample for each sequence, so any split, search or Pipeline
    works on a Panel as it does on a list of texts. Positions, a slice or a mask select
    sequences. A mask that is indexed by `ids` selects those that it names. A Panel
    cannot be changed.

    Every splitter divides a Panel by sequence. So does ``TimeSeriesSplit``, which then
    holds out the last ids and not the last periods. To split in time, give it
    `by_period`.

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
    _step: Step | None  # between its dates, if that need not be inferred from them
    _ends_at_last_event: bool  # each sequence does, so its length tells of that event
    _sources: np.ndarray | None  # of snapshots: a number for the sequence of each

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
            ids = np.arange(len(lengths), dtype=np.int64)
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

    def until(self, when: Any) -> Panel:
        """Return the Panel as it stood at some time.

        Only periods that had ended by then are kept, and sequences that had not begun
        are left out. The columns stay. Sequences that were counted with
        ``end="last_event"`` end with their last event up to then.

        The sequences' `times` must lie on one calendar. A Panel from `count_events`
        knows how long its periods are, and any other infers that from its dates. These
        are read as the periods' starts, but the last day of a month as its period's
        end. For weeks that are named by their last day, give pandas periods.

        Parameters
        ----------
        when : date, time or int
            A date means the end of that day, and so does its midnight. It is in the
            Panel's zone, unless it has its own. A step number or a duration keeps the
            rows up to and including it.

        Returns
        -------
        Panel

        Examples
        --------
        >>> from skdpgds import Panel
        >>> panel = Panel([[1], [2], [3]], ["ann", "ann", "bob"], times=[1, 2, 2])
        >>> panel.until(1).ids.tolist()
        ['ann']
        """
        if not is_one_time(when):
            raise ValueError("until takes one date. For several, use snapshots.")
        history = self._history()
        (n_periods,) = history.n_ended(history.calendar.read([when]))
        return self._cut_to(history.first_periods(n_periods), history)

    def snapshots(self, when: Any) -> Panel:
        """Return a sample for each pair of id and date: that sequence as it stood then.

        This suits labels that were taken at several dates, such as churn. A target has
        one entry for each snapshot, but a fit learns its factors from each row once.
        Its `theta_` then holds the rows of each sequence's longest snapshot, in this
        Panel's order. Snapshots of one sequence share their past, so split them by
        date, or by id with ``GroupKFold``. Each holds a copy of its rows.

        Parameters
        ----------
        when : pairs of id and date, or list of dates
            Pairs may be a MultiIndex, such as that of `y`, a list, or a frame. An id of
            several parts may take a level for each. A list of dates stands for every
            sequence that had begun, in order of date and then of id. Dates and step
            numbers are read as in `until`.

        Returns
        -------
        Panel
            Its `ids` are the pairs.

        Examples
        --------
        >>> from skdpgds import Panel
        >>> panel = Panel([[1], [2], [3]], ["ann", "ann", "bob"], times=[1, 2, 2])
        >>> snapshots = panel.snapshots([1, 2])
        >>> snapshots.ids.tolist(), snapshots.lengths.tolist()
        ([('ann', 1), ('ann', 2), ('bob', 2)], [1, 2, 1])
        """
        self._refuse_snapshots("snapshots")
        history = self._history()
        ids, prefixes = read_snapshots(when, history)
        require_memory(_bytes_of(prefixes, self), FEWER_SNAPSHOTS)
        rows, _ = rows_of_prefixes(history.bounds, prefixes)
        return self._with(
            ids=ids,
            lengths=prefixes.lengths,
            _sources=prefixes.sequences,
            _step=history.calendar.step,
            **self._by_row(rows),
        )

    def by_period(self) -> PanelByPeriod:
        """Return the same rows with one sample for each period, to split in time.

        ``TimeSeriesSplit`` cuts the result into stretches of periods. A fit on a
        stretch is a fit on its rows. A scorer, or `score`, judges the stretch's rows,
        and reads all earlier rows as their history. It warns if the model has learned
        from those periods or later ones, unless the stretch is the very one of the fit.
        Other methods read a stretch as the Panel up to its end. No `y` goes with it.

        The `times` must lie on one calendar, as for `until`. A last period that is only
        partly over is a sample too: leave it out with `until` first.

        Returns
        -------
        object
            It has a length, a ``shape``, and its samples' times as ``periods``.
            Consecutive positions select a stretch, and any others raise an error.

        Examples
        --------
        >>> from skdpgds import Panel
        >>> panel = Panel([[1], [2], [3]], ["ann", "ann", "bob"], times=[1, 2, 3])
        >>> panel.by_period()[1:]
        <Panel by period: 2 periods, from 2 to 3>
        """
        self._refuse_snapshots("by_period")
        calendar = self._history().calendar
        panel = self._with(_step=calendar.step)
        return PanelByPeriod(panel, range(len(calendar.times)))

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, key: Any) -> Panel:
        chosen = _selected_positions(key, self)
        rows, _ = rows_of(bounds_of(self.lengths), chosen)
        return self._of_rows(rows, chosen, self.lengths[chosen])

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
            "step": None if self._step is None else asdict(self._step),
            "ends_at_last_event": self._ends_at_last_event,
            "sources": self._sources,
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
            "_step": None,
            "_ends_at_last_event": False,
            "_sources": None,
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

    def _by_row(self, rows: np.ndarray) -> dict[str, Any]:
        """Return some rows of each field that has an entry for every row."""
        return {
            name: taken(getattr(self, name), rows, name, n_rows=self.X.shape[0])
            for name in ("X", "times", "exposure", "covariates")
        }

    def _of_rows(
        self, rows: np.ndarray, sequences: np.ndarray, lengths: np.ndarray
    ) -> Panel:
        """Return some rows: so many of each of some sequences."""
        return self._with(
            ids=self.ids[sequences],
            lengths=lengths,
            _origin=self._origin.selected(sequences),
            _sources=None if self._sources is None else self._sources[sequences],
            **self._by_row(rows),
        )

    def _history(self) -> History:
        """Place the sequences on their calendar, or refuse them if they share none."""
        if not len(self):
            raise empty_panel()
        bounds = bounds_of(self.lengths)
        event_rows = None
        if self._ends_at_last_event:  # Such a Panel was counted, and so is sparse.
            event_rows = np.flatnonzero(np.diff(self.X.indptr))
        calendar = Calendar.of(self.times, bounds, self._step)
        return History(self.ids, bounds, calendar, event_rows)

    def _cut_to(self, prefixes: Prefixes, history: History) -> Panel:
        """Return the first rows of some sequences. However few, they keep the step."""
        rows, _ = rows_of_prefixes(history.bounds, prefixes)
        panel = self._of_rows(rows, prefixes.sequences, prefixes.lengths)
        return panel._with(_step=history.calendar.step)

    def _refuse_snapshots(self, method: str) -> None:
        if self._sources is not None:
            raise ValueError(
                f"This Panel holds snapshots, which repeat their rows. Call {method} "
                "on the Panel that they were taken from."
            )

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
        "_step": None if saved["step"] is None else Step(**saved["step"]),
        "_ends_at_last_event": saved["ends_at_last_event"],
        "_sources": saved["sources"],
    }


def _columns(saved: tuple[dict[str, Any], str] | None) -> Columns | None:
    if saved is None:
        return None
    description, library = saved
    return Columns(description, library)


def _selected_positions(key: Any, panel: Panel) -> np.ndarray:
    """Return the positions of the sequences that `panel[key]` selects."""
    key = first_axis(key, "A Panel selects sequences only. Select columns of X.")
    if pandas_index(key) is not None and np.asarray(key).dtype == bool:
        key = lined_up(key, "mask", panel.ids, panel._origin)
    return positions_selected(
        key,
        len(panel),
        "A Panel takes positions, a slice or a mask. To select by label, use "
        "panel[np.isin(panel.ids, labels)].",
    )


def _bytes_of(prefixes: Prefixes, panel: Panel) -> float:
    """Return what a Panel of some prefixes of another's sequences would take."""
    n_rows = float(prefixes.lengths.sum())
    n_values = 0.0
    for values in (panel.X, panel.exposure, panel.covariates):
        if sparse.issparse(values):
            starts = bounds_of(panel.lengths)[prefixes.sequences]
            n_cells = values.indptr[starts + prefixes.lengths] - values.indptr[starts]
            n_values += _VALUES_PER_SPARSE_CELL * n_cells.sum(dtype=np.float64)
        elif values is not None:
            n_values += n_rows * np.prod(np.shape(values)[1:])
    return 8.0 * (n_values + _VALUES_PER_ROW * n_rows)
