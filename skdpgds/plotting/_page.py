"""One page on which to explore a model: its template, our script and Plotly's."""

import html
import json
import os
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from .._utils.optional import require
from ._canvas import unwrap
from ._page_data import page_data

_FRAME_HEIGHT = 1000  # pixels, where a notebook does not let the page set it


class Page:
    """A whole HTML document, which a notebook shows when it is a cell's result."""

    def __init__(self, document: str) -> None:
        self._document = document

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page to one file, which needs no network.

        Parameters
        ----------
        path : str or path
            The file, such as ``"topics.html"``. One that exists is replaced.
        """
        Path(path).write_text(self._document, encoding="utf-8")

    def _repr_html_(self) -> str:
        # A frame keeps our styles and scripts apart from those of the notebook.
        return (
            f'<iframe title="Factors of the model" width="100%" '
            f'height="{_FRAME_HEIGHT}" style="border: 0" '
            f'srcdoc="{html.escape(self._document)}"></iframe>'
        )

    def __repr__(self) -> str:
        return "<Page: show it in a notebook, or call save('topics.html')>"


def explore(model: Any, *, feature_names: Any = None, times: Any = None) -> Page:
    """Make one page on which to click through a model's factors. Needs Plotly.

    It shows each layer, with its factors sized by weight. Choosing one shows its top
    columns, with a slider for their relevance; its parents and children; what leads to
    it and where it leads; and its course in time. A search finds a column's factors.

    Parameters
    ----------
    model : fitted estimator or Pipeline
        The model. If it has kept no `theta_`, the page has no courses.
    feature_names : sequence of str or fitted vectoriser, optional
        By default the names that the model was fitted with.
    times : array-like of shape (n_steps,), optional
        A number, date or label for each row of `theta_`. Rows with the same time are
        averaged, and those with none are left out. By default the training frame's
        dates if they were regular, or row numbers. After a fit on a Panel, the default
        is the mean over sequences at each step since their start, and
        ``times=panel.times`` gives the mean on each date.

    Returns
    -------
    page
        It shows itself in a notebook, and ``page.save(path)`` writes it to one HTML
        file that works offline.
    """
    plotly = require("plotly.offline", "explore", "plotting.explore")
    estimator, names = unwrap(model, feature_names)
    data = page_data(estimator, names, times)
    as_json = json.dumps(data, separators=(",", ":"), allow_nan=False)
    document = Template(_asset("page.html")).substitute(
        style=_asset("page.css"),
        # Without this sign, no name can end the element that holds the data.
        data=as_json.replace("<", "\\u003c"),
        plotly=plotly.get_plotlyjs(),
        script=_asset("page.js"),
    )
    return Page(document)


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")
