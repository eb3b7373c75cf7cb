"""The documentation of the parameters and attributes that both estimators have."""

_PARAMETERS = """n_components : "auto", int or tuple of int, default=(32, 16, 8)
        Factors per layer, bottom first. One layer is the shallow model, PGDS. "auto"
        takes up to (256, 32, 8) for features or a `y`, and up to the default for
        forecasts, as far as the data can fill them. It learns a Panel's wide
        factors from a sample of the rows.
    solver : {"gibbs", "sgmcmc"}, default="gibbs"
        Exact sweeps over all rows, or approximate steps on windows of rows.
    likelihood : str, default="auto"
        "poisson", "negative_binomial" for counts that come in bursts, "bernoulli"
        or "gamma". "auto" reads a boolean dtype as Bernoulli, whole numbers as
        Poisson and anything else as gamma. For a Panel whose non-zero cells average
        over 1.2, it takes the negative binomial.
    dynamics : {"balanced", "paper"}, default="balanced"
        Whether a layer expects the average of its past and the layer above, or,
        as in the paper, their sum.
    scale : {"constant", "per_step"}, default="constant"
        One delta, or one for each row.
    steady_state : bool, default=False
        Use the paper's fixed point for zeta. Needs a constant scale.
    tau0 : float, default=1.0
        Concentration of theta around its expectation.
    gamma0 : float, default=100.0
        Prior shape of the total strength of a layer's factors.
    eta0 : float, default=0.1
        Dirichlet prior of each factor's weights. Smaller is sparser. On under
        1,500 rows, learned upper layers take down to a quarter of it.
    epsilon0 : float, default=0.1
        Shape and rate of the gamma priors of delta, xi and beta.
    max_iter : int, default=1000
        Sweeps or mini-batch steps, burn-in included.
    burn_in : float or int, default=0.5
        Iterations left out of the means: a fraction of `max_iter`, or a count.
    window : int, default=60
        Rows in an SGMCMC mini-batch. A Panel's has whole sequences, and at least so
        many rows.
    learning_decay : float, default=0.5
        SGMCMC's step n has size ``(learning_offset + n) ** -learning_decay``.
    learning_offset : float, default=50.0
        At least 1. Larger values make SGMCMC's first steps smaller.
    initial_state : {"average", "last"}, default="<initial_state>"
        Whether new rows start from the average training state, or follow the
        last. With `sequence_ids`, every sequence starts from the average.
    n_chains : int, default=1
        Independent chains. Forecasts and reconstructions average them all; the
        attributes come from the one with the highest likelihood in the first fit.
    n_jobs : int, default=None
        joblib workers for the chains.
    n_threads : int, default=None
        The most threads in one chain; None is what the process is allowed. This
        never changes the result.
    warm_start : bool, default=False
        Make `fit` continue the chains of the previous fit, and extend `trace_`.
    verbose : int, default=0
        1 shows a progress bar.
    random_state : int, Generator or RandomState, default=None
        Seeds the fit. A fitted model gives the same answers each time.
    persistence : "auto", float or tuple of float, default="auto"
        The share of a layer's mean that comes from its own past, and not from the
        layer above. "auto" learns it, with upper layers that are slower than those
        below, the more so on a long series. A number, or one for each layer below
        the top, fixes it. Under ``dynamics="paper"``, "auto" is the paper's model.
    early_stopping : "auto" or bool, default="auto"
        End burn-in once the chain has settled, and the fit once its means have
        stopped moving. On a Panel, take a few dozen sweeps, and more only while the
        likelihood climbs. "auto" does so for a large Gibbs fit of one new chain
        whose `max_iter` and `burn_in` are the defaults.
    store_states : bool, default=True
        With False, the model keeps nothing of single training rows or sequences: no
        `theta_`, no ids, no counts. Its size then does not depend on the rows, and
        its features, forecasts and scores are the same. After a fit on plain rows it
        keeps the state at their end, from which forecasts go on.
    keep_draws : int, default=0
        So many evenly spaced draws from each chain, after burn-in, are kept in
        `draws_`. A fit that stops early goes on until it has them all, and
        `partial_fit` takes more and smaller steps if it must."""

_ATTRIBUTES = """components_ : ndarray of shape (K_0, n_features)
        The bottom factors. Like the next four, a posterior mean. A first fit orders
        each layer's factors by weight, and further learning keeps that order.
    loadings_ : list of ndarray of shape (K_l, K_{l-1})
        For each layer above the bottom, its factors over those of the layer below.
    transitions_ : list of ndarray of shape (K_l, K_l)
        ``[i, j]`` is the share of factor i that passes to factor j in one step.
    theta_ : list of ndarray of shape (n_steps, K_l)
        The states of the training rows, given all of them. After `partial_fit`,
        those of its latest stretch. The bottom layer's mean is weighted by delta, so
        that its product with `delta_` is the mean of theirs. After a fit on snapshots,
        the rows are those of each sequence's longest, in the order of the Panel that
        they were taken from. It needs `store_states`.
    delta_ : float or ndarray of shape (n_steps,)
        The scale from states to counts. One for each row needs `store_states`.
    n_components_ : tuple of int
        The widths in use.
    persistence_ : ndarray of shape (n_layers,)
        The persistence in use. The top layer's is one.
    factor_weights_ : list of ndarray of shape (K_l,)
        Each factor's share of its layer. An unused factor's is near zero.
    trace_ : dict of ndarray of shape (n_chains, n_iter)
        ``"log_likelihood"`` and ``"delta"`` at every iteration, burn-in included.
        Where the factors were learned from a sample, it is the sample's.
    draws_ : dict of ndarray of shape (n_chains, keep_draws, ...)
        Draws from the latest fit, in single precision, with the further axes and the
        units of the attributes: ``"components"``, ``"delta"``, ``"theta_0"``,
        ``"transitions_0"``, ``"loadings_0"`` and so on, and any ``"dispersion"``. Each
        chain numbers its own factors. Those of single rows need `store_states`, and a
        fit in memory.
    n_iter_ : int
        Iterations run so far.
    n_burn_in_ : int
        The means average the iterations from this one on.
    likelihood_ : str
        The likelihood in use.
    season_ : tuple of int
        The periods in use, which may be none.
    seasonal_profiles_ : list of ndarray of shape (period, n_features)
        Each period's factors, with mean one. Phase zero is the first training row's.
    covariate_effects_ : ndarray of shape (p, n_features)
        The change in the log of the mean for one unit of each covariate.
    covariate_names_ : list of str
        Its rows' names. A category's levels are set against its first.
    dispersion_ : ndarray of shape (n_features,)
        Variance over mean, under ``likelihood="negative_binomial"`` only.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of str
        The column names, if X had names that are all strings."""


def document(cls: type, *, initial_state: str) -> None:
    """Fill the shared parts into an estimator's docstring."""
    if not cls.__doc__:  # as under python -OO
        return
    # From Python 3.13 on, docstrings arrive without their indentation.
    new_line = "\n    " if "\n    Parameters" in cls.__doc__ else "\n"
    parts = {
        "<parameters>": _PARAMETERS.replace("<initial_state>", initial_state),
        "<attributes>": _ATTRIBUTES,
    }
    for mark, text in parts.items():
        cls.__doc__ = cls.__doc__.replace(mark, text.replace("\n    ", new_line))
