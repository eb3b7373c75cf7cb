"""The tuned constants of a Panel's blend."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PanelSettings:
    """All but those under "Learning" also shape the forecasts of saved models."""

    # The gains of a column's frequencies, which skip empty rows.
    frequency_gains: tuple[float, ...] = (0.0, 0.2, 0.5, 1.0)
    source: int = 2  # the frequency by which a sequence's columns lead to others
    n_new: int = 32  # candidates that a sequence has not had: more found no more hits
    filter_rounds: int = 1  # the blend gains nothing from a finer filter
    surest: float = 0.995  # beyond, the network's order is noise, and the mean decides
    # The means have weights for sequences of at least so many rows, at these horizons.
    lengths: tuple[int, ...] = (0, 1, 2, 4, 8, 16)
    horizons: tuple[int, ...] = (1, 4, 16)

    # Learning. The sizes bound its time, however large the Panel.
    held_out_share: float = 0.25  # of the sequences, if there are at least so many:
    least_sequences: int = 8
    held_out_size: tuple[int, int] = (30_000, 300_000)  # rows, and non-zero cells
    holdout_fit_size: tuple[int, int] = (60_000, 300_000)
    holdout_fit_sequences: int = 600  # at least, or its factors would miss rarer kinds
    statistics_size: tuple[int, int] = (200_000, 1_000_000)
    transition_size: tuple[int, int] = (12_000, 60_000)
    transition_steps: int = 40  # of L-BFGS
    move_products: float = 2e7  # pairs of cells that are counted
    n_moves: int = 64  # kept for each column
    ranker_cases: int = 600_000
    ranker_steps: int = 1500
    ranker_batch_size: int = 1008  # at most: few cases are still cut into
    ranker_batches: int = 100
    n_rankers: int = 2
    n_bins: int = 12  # to calibrate in, each with as many cases of its own as this:
    bin_prior: float = 40.0
    mean_rows: int = 1500  # forecasts at each horizon,
    mean_cells: int = 300_000  # in as many columns as make this
    mean_steps: int = 30  # of EM
    prior_rows: float = 3.0  # the first guess at the weights counts for so many


SETTINGS = PanelSettings()
