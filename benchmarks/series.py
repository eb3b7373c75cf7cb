"""Real count series, read from a folder. docs/benchmarks/running.rst lists them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import FILES, load

from skdpgds import DPGDSRegressor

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

    def regressor(self, **settings: Any) -> DPGDSRegressor:
        """Return the default regressor. Only an undated series is told its periods."""
        if (
            self.dates is None
            and self.periods
            and "season" in DPGDSRegressor().get_params()
        ):
            settings.setdefault("season", self.periods)
        return DPGDSRegressor(random_state=0, **settings)
