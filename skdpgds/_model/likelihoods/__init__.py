"""How Poisson counts of a given rate appear as data. One small class for each way."""

from ..._input.series import Summary
from .base import MAX_TOTAL_COUNT, Likelihood
from .bernoulli import Bernoulli
from .gamma import Gamma
from .negative_binomial import NegativeBinomial
from .poisson import Poisson

__all__ = ["LIKELIHOODS", "MAX_TOTAL_COUNT", "Likelihood", "choose_likelihood"]

LIKELIHOODS: dict[str, type[Likelihood]] = {
    "poisson": Poisson,
    "bernoulli": Bernoulli,
    "gamma": Gamma,
    "negative_binomial": NegativeBinomial,
}
# Where non-zero cells hold more than this on average, their counts come in bursts.
_BURST = 1.2


def choose_likelihood(
    name: str, summary: Summary, *, allow_bursts: bool = False
) -> Likelihood:
    """Resolve "auto", and check that the data suits the result."""
    if not summary.n_observed.any():
        raise ValueError("Every cell of X is NaN. Give at least one value.")
    if name == "auto":
        name = _automatic_name(summary, allow_bursts=allow_bursts)
    likelihood = LIKELIHOODS[name].starting(summary)
    likelihood.check(summary)
    return likelihood


def _automatic_name(summary: Summary, *, allow_bursts: bool) -> str:
    if summary.boolean:
        return "bernoulli"
    if summary.first_fraction is not None:
        return "gamma"
    if allow_bursts and summary.sums.sum() > _BURST * summary.n_positive.sum():
        return "negative_binomial"
    return "poisson"
