"""help() on anything public is enough to call it."""

import inspect
import re

import pytest

import skdpgds
from skdpgds import datasets, metrics, model_selection, plotting, preprocessing


def public():
    for module in (
        skdpgds,
        datasets,
        metrics,
        model_selection,
        plotting,
        preprocessing,
    ):
        for found in (getattr(module, name) for name in module.__all__):
            members = inspect.getmembers(found) if inspect.isclass(found) else []
            for each in (found, *(m for name, m in members if name[0] != "_")):
                own = getattr(each, "__module__", "").startswith("skdpgds")
                if own and (inspect.isfunction(each) or inspect.isclass(each)):
                    yield each


@pytest.mark.parametrize(
    "target", [*dict.fromkeys(public())], ids=lambda f: f.__qualname__
)
def test_parameters_and_result_are_documented(target):
    parts = re.split(r"\n(\w+)\n-+\n", inspect.getdoc(target))
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    entries = sections.get("Parameters") or sections.get("Attributes", "")
    documented = ", ".join(re.findall(r"^(\w[\w, ]*) :", entries, re.M)).split(", ")
    signature = inspect.signature(target)
    assert set(signature.parameters) - {"self"} <= set(documented)
    if inspect.isfunction(target) and signature.return_annotation not in (None, "None"):
        assert "Returns" in sections
