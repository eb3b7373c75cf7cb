"""Import an optional dependency, or say how to get it."""

import importlib
from typing import Any


def require(module: str, extra: str, user: str) -> Any:
    """Return a module that one of the package's extras installs.

    `user` names what needs the module, as the subject of the error's first sentence.
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise ImportError(
            f"{user} needs {package}. Run `pip install {package}`, or "
            f"`pip install '.[{extra}]'` in a clone of skdpgds."
        ) from error
