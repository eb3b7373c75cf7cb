"""The tuned constants of seasons and covariates."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EffectSettings:
    """Those under "Use" also shape the results of saved models."""

    # Use.
    reach: float = 1.0  # how far beyond its training range a covariate acts, in ranges
    max_log_factor: float = 12.0  # keeps an exposure well within single precision
    # Undated rows are out of phase if another leaves under this share of the deviance,
    # and gains this many times the deviance of one cell, which chance does not reach.
    phase_deviance_share: float = 0.5
    phase_least_gain: float = 40.0

    # What is read, which bounds the time and the memory.
    sample_cells: int = 300_000  # in the columns on which all choices are made
    max_rows: int = 30_000  # the latest ones; or three cycles, if that is more
    # Columns get effects of their own while their dense cells are at most so many for
    # each stored one, or few anyway. The table of distinct exposures likewise.
    dense_per_cell: int = 8
    few_dense_cells: int = 10**7
    table_per_cell: int = 4
    table_per_column: int = 32  # a month of days
    table_range: tuple[int, int] = (200_000, 2**27)

    # The local level. Its window has enough rows to average out their noise.
    season_window: int = 21
    covariate_window: int = 25
    spells_in_window: int = 7  # so that one spell, such as a holiday, hardly moves it
    windows_in_series: int = 6  # at least, or it could not follow a trend
    rows_per_spike: int = 300  # so many rows may hold one more value that is cut
    max_weight: float = 4.0  # a column counts as at most this much steadier than noise
    heavy_column_quantile: float = 0.9  # none weighs more than such a column

    # Seasons. Each stage's width and prior are chosen from these on held-out cycles.
    min_cycles: float = 1.25  # for a period to be tried unasked
    max_folds: int = 12
    widths: tuple[int, ...] = (1, 2, 3, 7, 15, 31, 63, 255, 1023)
    n_day_widths: int = 5  # of them are also tried across similar days
    max_days: int = 14  # in a period whose days may share their shapes
    pooled_priors: tuple[float, ...] = (0.001, 0.03, 0.2, 1, 4)  # of a phase's mean
    column_priors: tuple[float, ...] = tuple(0.3 * 4.0**n for n in range(8))  # counts
    n_stages: int = 3  # of each kind, at most
    least_factor: float = 1e-3  # so that a count in a dead phase stays possible
    least_cycles: int = 4  # to measure a gain's noise phase by phase
    # A stage is kept if its held-out gain is this many standard errors, and this many
    # nats. A period that nobody asked for must gain more, and more clearly on three
    # folds or fewer, which judge each other and so count the same luck twice.
    first_evidence: float = 2.0
    later_evidence: float = 1.0
    least_gain: float = 2.0
    unasked_evidence: float = 3.0
    unasked_evidence_of_few: float = 4.0
    unasked_gain: float = 15.0

    # Covariates, on a scale where each one's range is one.
    newton_steps: int = 3  # in each of two rounds
    max_log_step: float = 3.0  # a longer Newton step on an exponential overshoots
    prior_variance: float = 25.0  # of the pooled effect: up to some hundredfold
    # The variance of the columns' own effects: where it starts, and where it may go.
    first_variance: float = 0.25
    variance_range: tuple[float, float] = (1e-8, 9)
    shrinkage_steps: int = 25
    # A stray is rare, and so many of the others' ranges away: a slipped decimal point.
    rows_per_stray: int = 100
    stray_ranges: int = 5
    least_rows_for_strays: int = 20


SETTINGS = EffectSettings()
