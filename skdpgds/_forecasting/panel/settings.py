"""The tuned constants of a Panel's blend."""

# A SampleSize is immutable, so it is safe as a default.
# ruff: noqa: RUF009

from dataclasses import dataclass
from typing import NamedTuple

# A frequency is an exponential average of whether a column occurs. It runs over a
# sequence's visits: its rows that are not empty. Saved rankers read just these.
FREQUENCY_GAINS = {"overall": 0.0, "slow": 0.2, "fast": 0.5, "last_visit": 1.0}


class SampleSize(NamedTuple):
    """The most that a sample of whole sequences should hold."""

    rows: int
    cells: int  # that are not zero


@dataclass(frozen=True)
class PanelSettings:
    """The first group shapes the forecasts of saved models. The rest only learning."""

    # The frequency that weighs a sequence's columns as sources of item transitions.
    source_frequency: str = "fast"
    # Candidates that a sequence has not had. More of them found no more hits.
    n_new: int = 32
    filter_rounds: int = 1  # The blend gains nothing from a finer filter.
    # Above this chance the network's order is noise, so the mean decides.
    max_chance: float = 0.995
    # The terms have weights for sequences of at least so many rows, at these horizons.
    lengths: tuple[int, ...] = (0, 1, 2, 4, 8, 16)
    horizons: tuple[int, ...] = (1, 4, 16)

    # The split. Here and below, the sizes bound the time, however large the Panel.
    held_out_share: float = 0.25  # of the sequences
    least_sequences: int = 8  # With fewer, none is held out.
    held_out_size: SampleSize = SampleSize(rows=30_000, cells=300_000)
    holdout_fit_size: SampleSize = SampleSize(rows=60_000, cells=300_000)
    holdout_fit_sequences: int = 600  # at least, or its factors would miss rarer kinds

    # The item statistics.
    statistics_size: SampleSize = SampleSize(rows=200_000, cells=1_000_000)
    max_transition_pairs: float = 2e7  # of cells, that are counted
    n_followers: int = 64  # kept for each column
    mix_size: SampleSize = SampleSize(rows=12_000, cells=60_000)
    mix_steps: int = 40  # of L-BFGS

    # The ranker.
    ranker_cases: int = 600_000
    ranker_steps: int = 1500
    ranker_batches: int = 100  # Even few cases are cut into about so many.
    max_ranker_batch_size: int = 1008
    n_rankers: int = 2  # networks, which are averaged
    n_bins: int = 12  # to calibrate in
    bin_prior: float = 40.0  # Each bin starts with so many well calibrated cases.

    # The weights of the terms.
    mean_rows: int = 1500  # that are forecast at each horizon
    mean_cells: int = 300_000  # in those rows, which limits the columns
    mean_steps: int = 30  # of EM
    prior_rows: float = 3.0  # The first guess at the weights counts for so many.


SETTINGS = PanelSettings()
