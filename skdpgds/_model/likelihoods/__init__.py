"""How Poisson counts of a given rate appear as data. One small class for each way."""

from ..._input.series import Series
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


def choose_likelihood(name: str, series: Series) -> Likelihood:
    """Resolve "auto", and check that the data suits the result."""
    if not series.summary.n_observed.any():
        raise ValueError("Every cell of X is NaN. Give at least one value.")
    if name == "auto" and series.boolean:
        name = "bernoulli"
    elif name == "auto":
        name = "poisson" if series.summary.first_fraction is None else "gamma"
    likelihood = LIKELIHOODS[name].starting(series.summary)
    likelihood.check(series.summary)
    return likelihood
