"""The tuned constants of imputation."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ImputerSettings:
    """None of these is saved: `impute` learns its weights in each call."""

    # A decay is what a row's weight keeps with each step away: one less a gain. These
    # are the windows, from the widest in.
    decays: tuple[tuple[str, float], ...] = (
        ("widest", 0.995),
        ("wide", 0.95),
        ("medium", 0.8),
        ("narrow", 0.5),
        ("narrowest", 0.1),
    )
    cycle_decay: float = 0.7
    wider_weight: float = 0.02  # in rows: where a window is empty, a wider one speaks
    model_weight: float = 10.0  # times that, for the model's mean in the widest
    side_decay: float = 0.3  # of the levels just before and after, which give a slope
    loss_decay: float = 0.85  # of the errors around a cell
    loss_floor: float = 0.3  # Poisson noise alone gives a loss of about one
    # A term is penalised once the log of its loss is so far above the best term's.
    loss_tolerance: float = 0.2
    loss_penalty: float = 3.0

    max_rows: int = 5000  # to learn from: the latest ones
    max_cells: int = 600_000
    enough_cases: int = 30_000  # with fewer, cells are hidden in further rounds
    max_rounds: int = 3  # each of which costs a short chain
    # The shares to hide, of the three kinds of gap that real data have.
    scattered: float = 0.07
    whole_rows: float = 0.025
    outages: float = 0.015
    longest_outage: float = 1 / 6  # of the rows, so that most of a column is left
    row_gaps_go_on: float = 0.2  # the chance that the next row is hidden too
    cases_per_row: int = 20  # so many cells of a short series teach as much as a row


SETTINGS = ImputerSettings()
