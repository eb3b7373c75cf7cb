"""The tuned constants of the blend's networks."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BlendSettings:
    """Those under "Mixing" also shape the forecasts of saved models."""

    # Mixing. The first two are repeated in src_cython/forecast/mixer.h.
    max_log_factor: float = 2.0  # the directions bend a mean at most sevenfold
    log_penalty_rates: tuple[float, float] = (-4, 2)  # a penalty never counts for nil
    # Each unit of a penalty that goes this far beyond any in training costs so much
    # more, which outweighs any logit even at the lowest rate.
    penalty_slack: float = 1.0
    novel_penalty: float = 50.0
    rare_share: float = 0.001  # of penalties and losses: beyond this, they are outliers

    # The networks: small enough to train in a fraction of a second.
    n_hidden: int = 12
    learning_rate: float = 0.007
    n_rising_steps: int = 10  # Adam's first estimates are too rough for the full rate
    # Weights decay at this rate over the rows of evidence, so that few rows teach
    # little. The biases, which any number of rows can teach, decay less.
    decay: float = 30.0
    max_decay: float = 5.0
    bias_decay_share: float = 0.1
    n_validations: int = 4

    # Training. Cases of one stretch of time resemble each other, so they stay together.
    n_stretches: int = 24
    n_folds: int = 6  # and as many networks, each validated on one
    batch_size: int = 240
    max_validation_batches: int = 60
    min_steps: int = 40
    steps_per_batch: int = 12
    max_steps: int = 600
    # No column, and no cell, weighs more than so many times a heavy one.
    max_importance: float = 3.0
    heavy_column_quantile: float = 0.9

    # The spread. Its first guess takes these shares of the recent, the lasting and the
    # pooled dispersion, of the noise, and of the terms' disagreement.
    first_shares: tuple[float, ...] = (0.2, 0.2, 0.2, 0.05, 0.3)
    # A huge column may be far steadier, for its size, than the others. So the pooled
    # dispersion is at most so many times its own.
    max_pooled: float = 5.0
    spread_steps: int = 200
    spread_batch_size: int = 528
    spread_cases: int = 75_000
    telling_mean: float = 20.0  # a smaller mean's error is mostly noise


SETTINGS = BlendSettings()
