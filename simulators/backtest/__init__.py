"""Back-tests: the controller's own code on the simulated plant, without sockets."""

from simulators.backtest.run import backtest

__all__ = ["backtest"]
