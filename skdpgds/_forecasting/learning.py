"""Build a forecaster around fitted chains."""

from dataclasses import replace

from .._inference.chains import Job, run_chains
from .._inference.posterior import Posterior
from .._input.series import Series
from .calibration import MAX_HELD_OUT_ROWS, Calibration, calibrate
from .forecaster import Forecaster
from .origins import Origin, final_origin, usual_origin


def learn_blend(job: Job, n_earlier_iterations: int) -> Calibration:
    """Calibrate on the last fifth of the rows, with a pilot fitted on the others.

    The pilot is one new chain, half as long as the chains that it stands for.
    """
    series, schedule = job.series, job.schedule
    n_held_out = min(round(series.n_steps / 5), MAX_HELD_OUT_ROWS)
    split = series.n_steps - n_held_out
    early = series.part(0, split)
    if n_held_out < 1 or not early.summary.n_observed.any():
        return Calibration.untaught(series.n_features, blended=True)
    n_iter = max((n_earlier_iterations + schedule.n_iter) // 2, 1)
    schedule = replace(
        schedule,
        n_iter=n_iter,
        n_burn_in=n_iter // 2,
        progress=schedule.progress and "pilot for the blend",
    )
    job = replace(job, series=early, schedule=schedule, chains=None, n_chains=1)
    pilot = [run_chains(job)[0].posterior]
    usual = usual_origin(pilot, early)
    origin = usual if series.starts_sequence(split) else final_origin(pilot, early)
    return calibrate(pilot, series.part(split, series.n_steps), origin, usual, True)


def build_forecaster(
    posteriors: list[Posterior], series: Series, calibration: Calibration | None
) -> Forecaster:
    """Without a calibration, the forecaster is the bare model.

    Its spread then comes from forecasts of the last training rows, which the
    matrices have seen, so it errs on the narrow side.
    """
    usual = usual_origin(posteriors, series)
    if calibration is None:
        calibration = calibrate(posteriors, _tail(series), usual, usual, False)
    return Forecaster(posteriors, calibration, usual, final_origin(posteriors, series))


def follow_stream(
    old: Forecaster,
    posteriors: list[Posterior],
    job: Job,
    blended: bool,
) -> Forecaster:
    """Take in a stretch of rows. The old chains had not seen it, so it calibrates."""
    series, origin = job.series, old.latest if job.schedule.continues else old.usual
    head = series.part(0, min(series.n_steps, MAX_HELD_OUT_ROWS))
    calibration = calibrate(old.posteriors, head, origin, old.usual, blended)
    averages = old.advanced(origin, series).averages
    usual = old.usual.averages.including(series.summary)
    return replace(
        old,
        posteriors=posteriors,
        calibration=old.calibration.joined(calibration),
        usual=Origin([each.average for each in posteriors], usual),
        latest=Origin([each.last for each in posteriors], averages),
    )


def _tail(series: Series) -> Series:
    return series.part(max(series.n_steps - MAX_HELD_OUT_ROWS, 0), series.n_steps)
