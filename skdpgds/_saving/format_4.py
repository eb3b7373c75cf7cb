"""From format 4 to format 5, on plain values alone, so that this never changes."""

from typing import Any

import numpy as np

Plain = dict[str, Any]


def migrate(saved: Plain) -> Plain:
    """Retire a Panel's blend, so that it keeps its forecasts. Add new parameters."""
    saved = {"store_states": True, "keep_draws": 0} | saved
    if "model" in saved:
        saved["model"] |= {"stores_states": True, "draws": {}}
        for priors in _priors(saved["model"]):
            priors |= {"haste": 1.0, "filter_rounds": 8}
    panel = saved.get("model", {}).get("panel")
    if panel is not None:
        panel["blend"] = _retired_blend(panel["blend"])
    return saved


def _priors(model: Plain) -> list[Plain]:
    posteriors = model["forecaster"]["posteriors"] + model["backlog"]["pilots"]
    return [record["priors"] for record in model["chains"] + posteriors]


def _retired_blend(blend: Plain) -> Plain:
    return {
        "record": "retired_panel_blend",
        "weights": blend["mixture"]["weights"],
        "coefficients": blend["mixture"]["coefficients"],
        "ranker": blend["ranker"] and _retired_ranker(blend["ranker"]),
    }


def _retired_ranker(ranker: Plain) -> Plain:
    odds = {
        "record": "correction",
        "network": ranker["network"],
        "names": ranker["layout"]["inputs"],
        "lowest": ranker["lowest"],
        "highest": ranker["highest"],
    }
    return {
        "record": "retired_ranker",
        "statistics": _statistics(ranker["crowd"]),
        "odds": odds,
        "calibration": ranker["calibration"],
    }


def _statistics(crowd: Plain) -> Plain:
    followers = {
        "record": "links",
        "starts": crowd["move_starts"],
        "columns": crowd["move_targets"],
        "weights": crowd["move_shares"],
    }
    no_links = {
        "record": "links",
        "starts": np.zeros_like(crowd["move_starts"]["values"]),
        "columns": np.empty(0, np.int32),
        "weights": np.empty(0, np.float32),
    }
    return {
        "record": "item_statistics",
        "popularity": crowd["popularity"],
        "repeat_rates": crowd["repeats"],
        "sizes": crowd["sizes"],
        "followers": followers,
        "neighbours": no_links,
        "mix_weights": crowd["transition"],
        "first_visit_size": 1.0,
    }
