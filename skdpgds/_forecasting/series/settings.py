"""The tuned constants of the blend's terms, and of learning it from a series."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ForecastSettings:
    """All but those under "Learning" also shape the forecasts of saved models."""

    # Terms. A gain is the weight of the newest row in a running average.
    clipping_limit: float = 12.0  # deviations above its level, beyond which is a spike
    first_guess_weight: float = 1e-3  # so that the first row all but replaces it
    ratio_gains: tuple[float, float] = (0.6, 0.15)  # of the counts over a term
    loss_gains: tuple[float, float] = (0.12, 0.02)  # a term's recent and lasting loss
    cycle_gain: float = 0.3
    occupancy_gain: float = 0.1
    effect_gain: float = 0.6  # of the log effects that the latest rows had
    effect_step: float = 0.3  # a change of effect is mostly right, so is bent little
    loss_floor: float = 0.3  # Poisson noise alone gives a loss of about one
    noise_loss: float = 1.1  # the best term's loss, beyond which is dispersion
    least_dispersion: float = 0.05  # so that the spread can still scale it up
    volume_floor: float = 0.1  # in counts: emptier cells all look alike
    # Columns larger than so many typical ones count no more in a pool.
    pooling_size: float = 3.0

    # Overrides, for what no training row has shown. A term is penalised once its recent
    # loss is so many times the best term's.
    loss_tolerance: float = 1.5
    loss_penalty: float = 4.0
    # Where fast averages fail too, the model may know why.
    reversion_excuse: float = 4.0
    # The model is dropped if it strays further from the averages than in training.
    stray_slack: float = 0.05
    stray_penalty: float = 500.0

    # Drift of a season. It is trusted as far as it has lately foretold the counts.
    phase_gain: float = 0.35
    trust_gain: float = 0.04
    least_trust: float = 0.15  # chance alone reaches this
    trust_slope: float = 1.5
    first_doubt: float = 0.05  # the weight of no trust, and of each row's own scatter

    # Learning.
    max_rows: int = 6000  # the latest ones
    max_held_out_rows: int = 500  # from the holdout fit
    lead_in: int = 40  # rows that a holdout fit filters before its unseen ones
    # The far ones are prime, so that a rhythm which was not modelled flatters no term.
    horizons: tuple[int, ...] = (1, 2, 3, 4, 5, 6, 7, 9, 13, 19, 23, 37, 61, 101, 167)
    # They go as far as this, or so many cycles, if sequences are long enough to judge.
    least_reach: int = 37
    cycles_ahead: float = 1.7
    rows_per_horizon: int = 3
    floor_range: tuple[float, float] = (0.01, 0.25)  # of a small value, in counts
    horizon_power: float = -0.75  # near horizons get more of the cases
    held_out_preference: float = 3.0  # for the rows that can judge the model
    n_cases: tuple[int, int] = (100_000, 260_000)  # the least and the most
    cases_per_cell: int = 2
    cases_per_iteration: int = 1000  # so that a quick fit stays quick
    trial_share: float = 0.05  # of the cases, to tell whether the model leads
    clear_lead: float = 1.3  # the best average's loss over the holdout fit's
    max_cycle_cells: int = 2**21  # beyond, a period has its profile but no terms


SETTINGS = ForecastSettings()
