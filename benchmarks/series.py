"""Real count series, read from a folder. docs/benchmarks/running.rst lists them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import FILES, load, parser
from joblib import Parallel, delayed

from skdpgds import DPGDSRegressor, DPGDSTransformer

# Each series' periods, which the baselines are told, and its far horizon.
SERIES: dict[str, tuple[tuple[int, ...], int]] = {
    "hangzhou_metro": ((108, 756), 6),
    "auckland_pedestrians": ((24, 168), 24),
    "pasta_sales": ((7,), 7),
    "orange_juice": ((), 4),
    "chicago_crime": ((7,), 7),
    "flu_bybw": ((52,), 4),
    "ili_japan": ((52,), 4),
    "carparts": ((12,), 6),
    "hospital": ((12,), 6),
    "babynames": ((), 5),
    "ICEWS 01-03": ((), 5),
    "SOTU": ((), 5),
}


@dataclass(frozen=True)
class Case:
    """One series, and what is known of it in advance."""

    values: np.ndarray
    dates: Any
    covariates: np.ndarray | None
    periods: tuple[int, ...]
    far: int

    @classmethod
    def read(cls, folder: Path, name: str) -> "Case":
        """Read a .npz file, or one of the paper's matrices."""
        periods, far = SERIES.get(name, ((), 5))
        file = (
            {"X": load(folder, name)}
            if name in FILES
            else np.load(folder / f"{name}.npz")
        )
        return cls(
            values=np.asarray(file["X"], np.float64),
            dates=pd.DatetimeIndex(file["dates"]) if "dates" in file else None,
            covariates=file.get("covariates"),
            periods=periods,
            far=far,
        )

    @property
    def split(self) -> int:
        """Return the number of training rows."""
        return int(0.8 * len(self.values))

    def rows(self, start: int = 0, stop: int | None = None) -> dict[str, Any]:
        """Return the arguments that give an estimator some rows."""
        X = self.values[start:stop]
        found = {
            "X": X if self.dates is None else pd.DataFrame(X, self.dates[start:stop])
        }
        if self.covariates is not None:
            found["covariates"] = self.covariates[start:stop]
        return found

    def known(self, start: int, stop: int) -> dict[str, Any]:
        """Return the arguments that describe rows to come."""
        return {k: v for k, v in self.rows(start, stop).items() if k != "X"}

    def fitted(self, **settings: Any) -> DPGDSRegressor:
        """Return the regressor after a fit to the training rows, on one thread."""
        return self.regressor(n_threads=1, **settings).fit(**self.rows(0, self.split))

    def factors(self, model: Any) -> np.ndarray:
        """Return each cell's season and covariates, as a model has learned them."""
        conditions = model._model.conditions
        if conditions.n_steps < len(self.values):
            # A minimal fit gives every row its phases. Its own effects are not used.
            reader = DPGDSTransformer(1, season=model.season_ or None, max_iter=1)
            conditions = reader.fit(**self.rows())._model.conditions
        factors = model._model.effects.factors(conditions).total
        return np.broadcast_to(factors, self.values.shape)

    def regressor(self, **settings: Any) -> DPGDSRegressor:
        """Return the default regressor. Only an undated series is told its periods."""
        if self.dates is None and self.periods:
            settings.setdefault("season", self.periods)
        return DPGDSRegressor(random_state=0, **settings)


def command_line(
    description: str | None, default: Iterable[str] = SERIES, *, figure: bool = False
) -> Any:
    """Start a command line that chooses series, and how many to run at once."""
    command = parser(description, figure=figure)
    command.add_argument("names", nargs="*", default=list(default))
    command.add_argument("--jobs", type=int, default=1)
    return command


def for_each(action: Callable[[Case], Any], arguments: Any) -> dict[str, Any]:
    """Apply an action to each chosen series."""
    tasks = (delayed(action)(Case.read(arguments.data, n)) for n in arguments.names)
    return dict(zip(arguments.names, Parallel(arguments.jobs)(tasks), strict=True))
