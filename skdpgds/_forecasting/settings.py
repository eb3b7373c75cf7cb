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
    loss_floor: float = 0.3  # Poisson noise alone gives a loss of about one

    # Overrides, for what no training row has shown. A term is penalised once its recent
    # loss is so many times the best term's.
    loss_tolerance: float = 1.5
    loss_penalty: float = 4.0
    # The model is dropped if it strays further from all averages than the pilot did.
    stray_slack: float = 0.05
    stray_penalty: float = 500.0

    # Drift of a season. It is trusted as far as it has lately foretold the counts.
    phase_gain: float = 0.35
    trust_gain: float = 0.04
    least_trust: float = 0.15  # chance alone reaches this
    trust_slope: float = 1.5

    # Learning.
    max_rows: int = 6000  # the latest ones
    max_held_out_rows: int = 500  # from the pilot
    lead_in: int = 40  # rows that the pilot filters before those it has not seen
    # The far ones are prime, so that a rhythm which was not modelled flatters no term.
    horizons: tuple[int, ...] = (1, 2, 3, 4, 5, 6, 7, 9, 13, 19, 23, 37, 61, 101, 167)
    horizon_power: float = -0.75  # near horizons get more of the cases
    held_out_preference: float = 3.0  # for the rows that can judge the model
    n_cases: tuple[int, int] = (100_000, 260_000)  # the least and the most
    clear_lead: float = 1.3  # the best average's loss over the pilot's
    max_cycle_cells: int = 2**21  # beyond, a period has its profile but no terms


SETTINGS = ForecastSettings()
