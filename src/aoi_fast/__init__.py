"""The exact long-run distribution of the Age of Information, with proved error bounds."""

import importlib as _importlib

__version__ = "0.1.0"

TYPE_CHECKING = False  # as in `typing`, which takes time to import
if TYPE_CHECKING:
    from . import costs as costs
    from . import plots as plots
    from ._public import *  # noqa: F403
    from ._public import __all__ as __all__
del TYPE_CHECKING


def __getattr__(name: str) -> object:
    """Load each part on first use, so that the command starts quickly."""
    if name in ("costs", "plots"):
        return _importlib.import_module(f".{name}", __name__)
    if name == "__all__" or not name.startswith("_"):
        public = _importlib.import_module("._public", __name__)
        globals().update({key: getattr(public, key) for key in ["__all__", *public.__all__]})
    if name not in globals():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    __getattr__("__all__")
    return sorted(globals())
