"""Checks of parameters and arguments, with errors that say what is allowed."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

# A Generator's seed is drawn from an older source as so many integers under this bound.
_SEED_WORDS = 4
_SEED_BOUND = 2**31


def refusal(name: str, allowed: str, value: Any) -> ValueError:
    """Return the error for a parameter's value."""
    return ValueError(f"The {name!r} parameter must be {allowed}. Got {value!r}.")


def is_integer(value: Any) -> bool:
    """Tell whether a value is an integer, and not a truth value."""
    return type(value) is int or (
        isinstance(value, Integral) and not isinstance(value, bool)
    )


def is_real(value: Any) -> bool:
    """Tell whether a value is a real number, and not a truth value."""
    return isinstance(value, Real) and not isinstance(value, bool)


def check_integer(name: str, value: Any, low: int = 1, high: float = np.inf) -> int:
    """Return an integer from `low` to `high`."""
    if not (is_integer(value) and low <= value <= high):
        span = f"of at least {low}" if high == np.inf else f"from {low} to {high}"
        raise refusal(name, f"an integer {span}", value)
    return int(value)


def check_real(
    name: str, value: Any, low: float, high: float, *, strict: bool = False
) -> float:
    """Return a number from `low` to `high`, or strictly between them."""
    if is_real(value):
        number = float(value)
        if low < number < high or (not strict and number in (low, high)):
            return number
    if strict:
        raise refusal(name, f"a number strictly between {low:g} and {high:g}", value)
    raise refusal(name, f"a number from {low:g} to {high:g}", value)


def check_levels(name: str, value: Any) -> list[float]:
    """Return at least one probability strictly between zero and one."""
    levels = np.ravel(value).tolist() if np.ndim(value) < 2 else []
    if not levels:
        raise refusal(name, "a list of numbers strictly between 0 and 1", value)
    return [check_real(name, level, low=0, high=1, strict=True) for level in levels]


def check_option(name: str, value: Any, options: Collection[str]) -> str:
    """Return one of some strings."""
    if not (isinstance(value, str) and value in options):
        raise refusal(name, f"one of {list(options)}", value)
    return value


def check_flag(name: str, value: Any) -> bool:
    """Return a truth value."""
    if not isinstance(value, bool | np.bool_):
        raise refusal(name, "True or False", value)
    return bool(value)


def check_integers(
    name: str, value: Any, low: int = 1, high: float = np.inf
) -> tuple[int, ...]:
    """Return at least one integer from `low` to `high`. A bare integer is one."""
    items = value.tolist() if isinstance(value, np.ndarray) else value
    if is_integer(items):
        items = [items]
    if not (
        isinstance(items, list | tuple | range)
        and len(items)
        and all(is_integer(item) and low <= item <= high for item in items)
    ):
        span = f"at least {low}" if high == np.inf else f"from {low} to {high}"
        raise refusal(name, f"an integer or a list of integers, each {span}", value)
    return tuple(int(item) for item in items)


def check_input_features(estimator: Any, names: list[Any]) -> None:
    """Compare the names given to `get_feature_names_out` with the fitted columns."""
    if not np.array_equal(getattr(estimator, "feature_names_in_", names), names):
        raise ValueError("input_features is not equal to feature_names_in_")
    if len(names) != estimator.n_features_in_:
        raise ValueError(
            "input_features should have length equal to number of features "
            f"({estimator.n_features_in_}), got {len(names)}"
        )


def generator(random_state: Any) -> np.random.Generator:
    """Read random_state as scikit-learn does, and also accept a Generator."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    if random_state is None:
        seed = np.random.randint(_SEED_BOUND, size=_SEED_WORDS)  # noqa: NPY002
        return np.random.default_rng(seed)
    if isinstance(random_state, np.random.RandomState):
        seed = random_state.randint(_SEED_BOUND, size=_SEED_WORDS)
        return np.random.default_rng(seed)
    if not (is_integer(random_state) and random_state >= 0):
        allowed = "None, a non-negative integer, a Generator or a RandomState"
        raise refusal("random_state", allowed, random_state)
    return np.random.default_rng(random_state)
