"""Pair whatever comes beside a Panel with its sequences.

A target, weights, a mask and the rows ahead are all read here. Each may have a pandas
index, which holds the Panel's ids, mere row numbers, or labels of something else. What
only this package reads is put in order by its ids. A target and its weights are refused
instead, because scikit-learn's splits, metrics and later steps pair them by position.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import permutations
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtrc

from .._time.indexes import pandas
from .._time.parse import readings
from .._utils.warnings import warn
from .gathering import factorize
from .ids import parts_of, positions_in
from .row_data import pandas_index
from .sequences import bounds_of

# Enough for a filter, a split and a nested search, each with rows numbered anew.
_MOST_NUMBERINGS = 5
# Numbers are taken for ids if row numbers would meet as many ids less often than this.
_LEAST_CHANCE = 1e-4


@dataclass(frozen=True)
class Origin:
    """Where a Panel's sequences were selected from.

    After a split, neither a target's row numbers nor its misplaced ids are the fold's
    ids. Only the Panel that was split can tell the two apart.
    """

    ids: np.ndarray  # of the first Panel, before any selection
    is_numbered: bool = False  # no ids were given, so they are 0, 1, 2, ...
    # Each sequence's position in the first Panel, and then in later selections.
    numberings: tuple[np.ndarray, ...] = ()

    def selected(self, chosen: np.ndarray) -> Origin:
        """Return the origin of the sequences at some positions."""
        numberings = [numbering[chosen] for numbering in self.numberings]
        numberings.append(chosen)
        if len(numberings) > _MOST_NUMBERINGS:
            del numberings[1]
        return replace(self, numberings=tuple(numberings))


class _Content(IntEnum):
    """What an index holds. Of several levels, the highest counts."""

    OTHER_LABELS = 0
    ROW_NUMBERS = 1
    EITHER = 2  # row numbers, which are also the ids in another order
    IDS = 3
    IDS_IN_ORDER = 4


class _Key(NamedTuple):
    """The levels of an index that come nearest to naming the sequences."""

    content: _Content
    levels: tuple[int, ...]
    labels: np.ndarray  # (n_entries,)


def check_order(
    values: Any, name: str, ids: np.ndarray, origin: Origin, *, strict: bool
) -> None:
    """Refuse a target or weights whose index names other sequences than their places.

    If `strict`, so is any index that holds neither the ids nor plain row numbers.
    """
    index = pandas_index(values)
    if index is None or len(index) != len(ids):
        return
    content = _key_in(index, ids, origin, n_each=1).content
    is_doubtful = content in (_Content.OTHER_LABELS, _Content.EITHER)
    if content == _Content.IDS or (strict and is_doubtful):
        raise ValueError(
            f"The index of {name} is not the Panel's ids, in their order. Before any "
            f"split, align them with {name}.loc[panel.ids], or pass {name}.to_numpy() "
            "to match by position."
        )
    if content == _Content.EITHER:
        _warn_of_doubt(name)


def lined_up(
    values: Any, name: str, ids: np.ndarray, origin: Origin, n_each: int = 1
) -> Any:
    """Return `n_each` entries for one sequence after another, if their index names it.

    Of that index, only the levels that are not ids remain. Values without ids are
    returned as they are, to be read by position.
    """
    index = pandas_index(values)
    if index is None or not len(index) or not len(ids):
        return values
    if n_each > 1 and index.nlevels == 1 and index.is_unique:  # Ids would repeat.
        return values
    key = _key_in(index, ids, origin, n_each)
    if key.content == _Content.EITHER:
        _warn_of_doubt(name)
    if key.content < _Content.IDS:
        return values
    if key.content == _Content.IDS_IN_ORDER:  # An id may then have been drawn twice.
        entries = np.arange(len(index)).reshape(-1, n_each)
    else:
        entries = _entries_of(ids, key.labels, name, n_each)
    if len(key.levels) == index.nlevels:
        return values.iloc[entries.ravel()].reset_index(drop=True)
    values = values.droplevel(list(key.levels))
    return values.iloc[_oldest_first(entries, values.index).ravel()]


def dates_in(index: Any) -> Any:
    """Return the first level of an index that can only be read as dates, or None."""
    for position in range(index.nlevels):
        level = index.get_level_values(position)
        first = level[0]
        if isinstance(first, str) and not re.search(r"\d{4}\D", first):
            continue  # Without a year, names such as "May" have no order.
        candidates = readings(level)
        if len(candidates) == 1 and not candidates[0].times.hasnans:
            return candidates[0].times
    return None


def _warn_of_doubt(name: str) -> None:
    warn(
        f"The index of {name} may hold row numbers, or the Panel's ids in another "
        f"order. It is read as row numbers. Pass {name}.to_numpy() if that is meant, "
        f"and otherwise {name}.loc[panel.ids]."
    )


def _entries_of(
    ids: np.ndarray, labels: np.ndarray, name: str, n_each: int
) -> np.ndarray:
    """Return the (n_sequences, n_each) positions of each id among the labels."""
    codes, distinct = factorize(labels)
    n_entries = np.bincount(codes)
    code_of_id = positions_in(distinct, ids)
    n_of_id = np.where(code_of_id < 0, 0, n_entries[code_of_id])
    if np.any(n_of_id != n_each):
        sequence = np.argmax(n_of_id != n_each)
        raise ValueError(
            f"The index of {name} holds the Panel's ids, but has {n_of_id[sequence]} "
            f"entries for {ids[sequence]}. Give {n_each} for each of the ids, or pass "
            f"{name}.to_numpy() to match by position."
        )
    by_label = np.argsort(codes, kind="stable")
    starts = bounds_of(n_entries)[code_of_id]
    return by_label[starts[:, None] + np.arange(n_each)]


def _oldest_first(entries: np.ndarray, index: Any) -> np.ndarray:
    """Sort each sequence's entries by the index's dates, or by its step numbers."""
    dates = dates_in(index)
    if dates is not None:
        order = np.argsort(dates.asi8[entries], axis=1, kind="stable")
        return np.take_along_axis(entries, order, axis=1)
    if index.dtype.kind in "iu":
        steps = np.asarray(index)[entries]
        # Other numbers, such as the weeks 52 and 1, need not rise with time.
        if np.all(np.diff(np.sort(steps, axis=1), axis=1) == 1):
            return np.take_along_axis(entries, np.argsort(steps, axis=1), axis=1)
    return entries


def _key_in(index: Any, ids: np.ndarray, origin: Origin, n_each: int) -> _Key:
    """Try each level of an index, and for ids that are tuples, each choice of them."""
    choices: list[tuple[int, ...]] = [(level,) for level in range(index.nlevels)]
    parts = parts_of(ids)
    if parts is not None and index.nlevels > 1:
        choices = [*permutations(range(index.nlevels), len(parts)), *choices]
    keys = []
    for levels in choices:
        labels = _labels_at(index, levels, as_tuples=parts is not None)
        if _are_in_order(np.asarray(labels), ids, n_each):
            return _Key(_Content.IDS_IN_ORDER, levels, np.asarray(labels))
        content = _content_of(labels, ids, origin, is_alone=index.nlevels == 1)
        keys.append(_Key(content, levels, np.asarray(labels)))
    naming = [key for key in keys if key.content == _Content.IDS]
    if len(naming) > 1:
        return max(naming, key=lambda key: np.sum(positions_in(key.labels, ids) >= 0))
    return max(keys, key=lambda key: key.content)


def _labels_at(index: Any, levels: tuple[int, ...], *, as_tuples: bool) -> Any:
    arrays = [index.get_level_values(level) for level in levels]
    if as_tuples and len(arrays) > 1:
        return pandas().MultiIndex.from_arrays(arrays).to_flat_index()
    return arrays[0]


def _are_in_order(labels: np.ndarray, ids: np.ndarray, n_each: int) -> bool:
    if len(labels) != len(ids) * n_each:
        return False
    if labels.dtype.kind in "iu" and ids.dtype.kind in "iu":
        return np.array_equal(labels, ids.repeat(n_each))
    # Most indexes that are not in order show it at once.
    if len(ids) and positions_in(ids[:1], labels[:1])[0] < 0:
        return False
    places = positions_in(ids, ids).repeat(n_each)
    return np.array_equal(positions_in(ids, labels), places)


def _content_of(
    labels: Any, ids: np.ndarray, origin: Origin, *, is_alone: bool
) -> _Content:
    """Tell what one level holds, given that it is not the ids in their order."""
    if labels.dtype.kind in "iu" and not labels.hasnans:
        # Beside other levels, a few numbers that repeat are the steps.
        are_steps = not is_alone and labels.nunique() < len(ids)
        if labels.name is None or origin.is_numbered or are_steps:
            content = _content_of_numbers(labels, ids, origin)
            if is_alone or content != _Content.ROW_NUMBERS:
                return content
            return _Content.OTHER_LABELS
    known = np.asarray(labels.dropna())
    is_id = positions_in(origin.ids, known) >= 0
    return _Content.IDS if is_id.any() else _Content.OTHER_LABELS


def _content_of_numbers(labels: Any, ids: np.ndarray, origin: Origin) -> _Content:
    """Tell row numbers from ids that are whole numbers too."""
    numbers = np.asarray(labels)
    all_ids = _numbers_among(origin.ids)
    for depth, numbering in enumerate(origin.numberings):
        if np.array_equal(numbers, numbering):
            # A fold's row numbers are as doubtful as those of the whole.
            is_doubtful = depth == 0 and _count_from_zero(np.sort(all_ids))
            return _Content.EITHER if is_doubtful else _Content.ROW_NUMBERS
        if origin.is_numbered and np.array_equal(numbers, numbering + 1):
            return _Content.ROW_NUMBERS

    distinct = np.asarray(labels.unique())
    is_range = isinstance(labels, pandas().RangeIndex) and labels.step == 1
    repeats = len(distinct) < len(numbers)
    is_default = _count_from_zero(distinct) and (is_range or repeats)
    own_ids = np.unique(_numbers_among(ids))
    if np.array_equal(np.sort(distinct), own_ids):
        # Tables that are stacked step by step repeat the ids. With as many steps as
        # sequences, tables that are stacked sequence by sequence look the same.
        is_stacked = np.array_equal(distinct, ids) and len(numbers) != len(ids) ** 2
        return _Content.EITHER if is_default and not is_stacked else _Content.IDS
    if is_range or is_default:
        return _Content.ROW_NUMBERS
    are_steps = repeats and len(distinct) < len(own_ids)
    n_ids = int(np.isin(distinct, all_ids).sum())
    are_all_ids = n_ids == len(distinct) and not are_steps
    if are_all_ids or _chance_of_meeting(n_ids, distinct, all_ids) < _LEAST_CHANCE:
        return _Content.IDS
    return _Content.ROW_NUMBERS


def _numbers_among(ids: np.ndarray) -> np.ndarray:
    if ids.dtype.kind in "iuf":
        return ids
    return np.array([label for label in ids.tolist() if isinstance(label, Integral)])


def _count_from_zero(numbers: np.ndarray) -> bool:
    return len(numbers) > 0 and np.array_equal(numbers, np.arange(len(numbers)))


def _chance_of_meeting(n_ids: int, numbers: np.ndarray, ids: np.ndarray) -> float:
    """Return the chance that so many numbers are ids, if they are of random rows."""
    if not n_ids:
        return 1.0
    lowest = min(int(numbers.min()), 0)
    highest = int(numbers.max())
    n_within = int(np.sum((np.unique(ids) >= lowest) & (np.unique(ids) <= highest)))
    share_of_ids = min(n_within / (highest - lowest + 1), 1.0)
    return float(bdtrc(n_ids - 1, len(numbers), share_of_ids))
