"""The strategies by name. Each is a module here with a `STRATEGY`, imported when it is first used."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from controller.planning.strategy import Strategy

PUBLISHED = ("yao", "li", "ma", "zhang", "jiang")
STRATEGIES = ("cost", "least-laxity", *PUBLISHED)
EXPECTS_CARS = frozenset({"cost", "ma", "zhang"})
"""Those whose live problems also hold the cars that are likely to come."""


def load_strategy(name: str) -> "Strategy":
    if name not in STRATEGIES:
        raise ValueError(f"no strategy is {name!r}; there are {', '.join(STRATEGIES)}")
    strategy: Strategy = import_module(f"{__name__}.{name.replace('-', '_')}").STRATEGY
    return strategy
