"""Column labels: how they are kept, compared, looked up and given back."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any
from unicodedata import normalize

import narwhals.stable.v2 as nw
import numpy as np

from .._time.indexes import pandas, zone_name
from .._utils.arguments import is_integer
from .._utils.warnings import warn
from .frames import is_frame, is_pandas

# How the labels that stand for nothing print.
_NULL_TEXTS = ("nan", "None", "NaT", "<NA>")


@dataclass(frozen=True)
class Columns:
    """A frame's column labels, and the library that the frame came from."""

    description: dict[str, Any]  # plain values, from which `index` is rebuilt
    library: str = "pandas"

    @classmethod
    def of(cls, X: Any) -> Columns | None:
        """Return the labels of a frame, or None for other input."""
        if is_pandas(X):
            return cls(description=_describe(X.columns))
        if not is_frame(X):
            return None
        frame = nw.from_native(X)
        return cls(
            description={"values": frame.columns}, library=str(frame.implementation)
        )

    @cached_property
    def index(self) -> Any:
        """Return the labels as the pandas index that they came in."""
        return _rebuild(self.description)

    @cached_property
    def labels(self) -> list[Any]:
        """Return the labels. Plain ones need no pandas."""
        values = self.description.get("values")
        return values if isinstance(values, list) else list(self.index)

    @cached_property
    def are_text(self) -> bool:
        """Tell whether all labels are strings, which scikit-learn checks itself."""
        return all(type(label) is str for label in self.labels)

    def check(self, new: Columns, name: str = "X") -> None:
        """Refuse other labels, or another order. A label equals its text in a file."""
        if len(new.labels) != len(self.labels):
            raise ValueError(
                f"{name} has {len(new.labels)} features, but the model is expecting "
                f"{len(self.labels)}. Give the same columns in the same order."
            )
        if new.labels == self.labels:
            return
        positions = self.positions_of(new.labels)
        misplaced = np.flatnonzero(positions != np.arange(len(positions)))
        if not len(misplaced):
            return
        position = misplaced[0]
        message = (
            f"Column {position} of {name} is {new.labels[position]!r}, but was "
            f"{self.labels[position]!r} in fit."
        )
        all_renamed = new.are_text and (positions < 0).all()
        if name != "X" or not all_renamed:
            raise ValueError(f"{message} Give the same columns in the same order.")
        warn(f"{message} No label is known, so the columns are matched by position.")

    def positions_of(self, labels: Any) -> np.ndarray:
        """Return the position of each of some distinct labels, or -1.

        A label goes to its equal. Failing that, it goes to a column that a file could
        have made of it, or it of the column. No two labels share a column.
        """
        labels = list(labels)
        position_of = {label: i for i, label in enumerate(self.labels)}
        positions = np.array([position_of.get(label, -1) for label in labels], np.int64)
        for spellings_of in (_own_spelling, _spellings):
            unmatched = np.flatnonzero(positions < 0)
            if not len(unmatched):
                break
            free = set(range(len(self.labels))).difference(positions.tolist())
            columns_by_spelling = defaultdict(set)
            for column in free:
                for spelling in spellings_of(self.labels[column]):
                    columns_by_spelling[spelling].add(column)
            for i in unmatched:
                alike = [columns_by_spelling[text] for text in spellings_of(labels[i])]
                candidates = set().union(*alike) & free
                if len(candidates) == 1:
                    positions[i] = candidates.pop()
                    free.remove(positions[i])
        return positions

    def find(self, label: Any) -> int | None:
        """Return a label's position. An integer that is a position stays one."""
        position = int(self.positions_of([label])[0])
        if is_integer(label) and 0 <= label < len(self.labels):
            if position not in (-1, label):
                warn(
                    f"{label} is read as a position, though a column has that label. "
                    f"Write {str(label)!r} for that column."
                )
            return int(label)
        return position if position >= 0 else None


def warn_of_twins(labels: Any, what: str) -> None:
    """Warn of distinct labels that differ only in case, in spaces or in encoding."""
    seen: dict[str, Any] = {}
    for label in labels:
        parts = label if isinstance(label, tuple) else [label]
        first = seen.setdefault(",".join(map(_folded, parts)), label)
        if first != label:
            warn(
                f"{what} include both {first!r} and {label!r}, which are kept apart. "
                "If they are one thing, unify their case and spaces."
            )
            return


def _folded(label: Any) -> str:
    """Return a label's text without its case, its spaces and its choice of encoding."""
    return "".join(normalize("NFKC", str(label)).casefold().split())


def _own_spelling(label: Any) -> set[Any]:
    """Return the text that a label prints as, in a set as `_spellings` does."""
    if isinstance(label, tuple):
        return {tuple(map(str, label))}
    return {str(label)}


def _spellings(label: Any) -> set[Any]:
    """Return the texts that a label may have after a trip through a CSV file."""
    if isinstance(label, tuple):
        return set(product(*map(_spellings, label)))
    text = str(label)
    # A file may add midnight to a date, and a reader names a blank header.
    spellings = {text, re.sub(r"(?<=\d) 00:00:00$|^Unnamed: \d.*", "", text)}
    if isinstance(label, str):
        # Text is written as it is, so the codes "250" and "250.0" are two things.
        return spellings
    if text in _NULL_TEXTS:
        return {"", *_NULL_TEXTS}
    whole_number = re.fullmatch(r"(-?\d+)(\.0)?", text)
    if whole_number:
        return {whole_number[1], f"{whole_number[1]}.0"}
    return spellings


def _describe(index: Any) -> dict[str, Any]:
    """Return a pandas index as plain values. Saved models hold these keys."""
    pd = pandas()
    parts: dict[str, Any]
    if isinstance(index.dtype, pd.ArrowDtype) and not _is_named_type(index.dtype):
        index = pd.Index(index.tolist(), name=index.name)
    if isinstance(index, pd.MultiIndex):
        levels = map(index.get_level_values, range(index.nlevels))
        return {"levels": [_describe(level) for level in levels]}
    if isinstance(index, pd.RangeIndex):
        parts = {"range": [index.start, index.stop, index.step]}
    elif isinstance(index, pd.CategoricalIndex):
        parts = {
            "categories": _describe(index.categories),
            "ordered": index.ordered,
            "codes": np.array(index.codes),
        }
    elif isinstance(index, pd.IntervalIndex):
        parts = {
            "ends": [_describe(index.left), _describe(index.right)],
            "closed": index.closed,
        }
    elif isinstance(index, pd.PeriodIndex):
        parts = {"ordinals": np.array(index.asi8), "freq": index.freqstr}
    elif isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        parts = {"values": np.array(index.tz_convert(None)), "zone": zone_name(index)}
    elif index.dtype.kind in "Mm":
        parts = {"values": np.array(index)}
    else:
        parts = {"values": index.tolist(), "dtype": str(index.dtype)}
    return {**parts, "name": index.name}


def _is_named_type(dtype: Any) -> bool:
    """Tell whether pandas knows a type by its name, as it does not a dictionary."""
    try:
        pandas().api.types.pandas_dtype(str(dtype))
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def _rebuild(parts: dict[str, Any]) -> Any:
    """Return the pandas index that `_describe` took apart."""
    pd = pandas()
    if "levels" in parts:
        return pd.MultiIndex.from_arrays([_rebuild(level) for level in parts["levels"]])
    if "range" in parts:
        start, stop, step = parts["range"]
        index = pd.RangeIndex(start, stop, step)
    elif "codes" in parts:
        categorical = pd.Categorical.from_codes(
            parts["codes"], _rebuild(parts["categories"]), ordered=parts["ordered"]
        )
        index = pd.CategoricalIndex(categorical)
    elif "ends" in parts:
        left, right = map(_rebuild, parts["ends"])
        index = pd.IntervalIndex.from_arrays(left, right, closed=parts["closed"])
    elif "ordinals" in parts:
        index = pd.PeriodIndex.from_ordinals(parts["ordinals"], freq=parts["freq"])
    elif "zone" in parts:
        index = pd.DatetimeIndex(parts["values"], tz="UTC").tz_convert(parts["zone"])
    elif "dtype" in parts:
        index = pd.Index(parts["values"], dtype=parts["dtype"], tupleize_cols=False)
    else:
        index = pd.Index(parts["values"])
    return index.set_names([parts["name"]]) if "name" in parts else index
