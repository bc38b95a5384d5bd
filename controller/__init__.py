"""Wattyard, a controller for a car park with EV chargers, PV, wind and a battery.

The public Python API is the four names in `__all__`, described in docs/python-api.md. Each is imported when
it is first used, so `import controller` loads no other library.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["Plan", "Problem", "load_site", "solve"]

_MODULES = {
    "Plan": "controller.planning.plan",
    "Problem": "controller.planning.problem",
    "load_site": "controller.site.loading",
    "solve": "controller.planning.solver",
}

if TYPE_CHECKING:
    from controller.planning.plan import Plan
    from controller.planning.problem import Problem
    from controller.planning.solver import solve
    from controller.site.loading import load_site
else:
    # Hidden from type checkers, so that they still report a misspelt name.
    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_MODULES[name]), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
