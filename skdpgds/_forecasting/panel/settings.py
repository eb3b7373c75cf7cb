"""The tuned constants of a Panel's blend."""

# A SampleSize is immutable, so it is safe as a default.
# ruff: noqa: RUF009

from dataclasses import dataclass
from typing import NamedTuple

# A frequency is an exponential average of whether a column occurs. It runs over a
# sequence's visits: its rows that are not empty. Saved rankers read just these.
FREQUENCY_GAINS = {"overall": 0.0, "slow": 0.2, "fast": 0.5, "last_visit": 1.0}
LONGEST_LEAD = 32  # that is learned. Beyond it, forecasts stay as they are there.


class SampleSize(NamedTuple):
    """The most that a sample of whole sequences should hold."""

    rows: int
    cells: int  # that are not zero


@dataclass(frozen=True)
class PanelSettings:
    """The first group shapes the forecasts of saved models. The rest only learning."""

    # The frequencies that weigh a sequence's columns as sources of links.
    follower_source: str = "fast"
    neighbour_source: str = "slow"
    # Candidates that a sequence has not had. More of them found no more hits.
    n_new: int = 32
    filter_rounds: int = 1  # The blend gains nothing from a finer filter.
    # Above this chance the network's order is noise, so the size decides.
    max_chance: float = 0.995

    # The split. Here and below, the sizes bound the time, however large the Panel.
    held_out_share: float = 0.25  # of the sequences
    least_sequences: int = 8  # With fewer, none is held out.
    enough_rows: int = 1000  # held out and not empty; or the others lose their last
    held_out_size: SampleSize = SampleSize(rows=30_000, cells=300_000)
    holdout_fit_size: SampleSize = SampleSize(rows=60_000, cells=300_000)
    holdout_fit_sequences: int = 600  # at least, or its factors would miss rarer kinds
    # On a calendar, the last periods are held out too.
    later_visits: int = 4000  # at least
    least_later_periods: int = 4  # Each shows just once how popularity moves on.
    later_share: float = 0.4  # of all visits, at most
    later_size: SampleSize = SampleSize(rows=100_000, cells=600_000)

    # The item statistics.
    statistics_size: SampleSize = SampleSize(rows=200_000, cells=1_000_000)
    max_transition_pairs: float = 2e7  # of cells, that are counted
    n_followers: int = 64  # kept for each column
    n_neighbours: int = 128  # likewise
    max_neighbour_columns: int = 1500  # the commonest; their cost is this cubed
    neighbour_penalty: float = 300.0  # 100 and 1000 find almost as many new columns
    mix_size: SampleSize = SampleSize(rows=12_000, cells=60_000)
    mix_steps: int = 40  # of L-BFGS

    # The ranker.
    ranker_cases: int = 600_000
    later_cases_share: float = 0.7  # of them, where periods are held out
    max_own_cases: int = 300  # of one visit, so that a crawler's cannot crowd out all
    ranker_steps: int = 2000
    size_steps: int = 800
    n_bins: int = 12  # to calibrate in
    bin_prior: float = 40.0  # Each bin starts with so many well calibrated cases.

    # The chance of a visit.
    activity_size: SampleSize = SampleSize(rows=300_000, cells=3_000_000)
    activity_cases: int = 120_000
    activity_steps: int = 1000

    # The spread is fitted to dense forecasts of so many visits, in so many cells.
    spread_visits: int = 250
    spread_cells: int = 2**20


SETTINGS = PanelSettings()
