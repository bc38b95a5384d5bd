"""Runs the planner in a process of its own, so that a solver that crashes or hangs cannot stop control."""

import asyncio
import contextlib
import json
import os
import sys
from typing import Protocol

from controller.planning.plan import Plan
from controller.planning.problem import Problem
from controller.site.model import Control

GRACE_S = 20.0
"""Past its time limit by this much, a solver is taken to hang."""
_LONGEST_ANSWER_BYTES = 200_000_000


class PlannerError(Exception):
    """No plan came. The site runs on the last one, or on none."""


class Planner(Protocol):
    """Anything that solves a problem for the service."""

    async def solve(self, problem: Problem) -> Plan:
        """Raises PlannerError, and nothing else."""


class PlannerProcess:
    """The solver in a process of its own, which is replaced when it dies or hangs."""

    def __init__(self, control: Control) -> None:
        self.control = control
        """A change takes effect with the next problem."""
        self._started_with = control
        self.grace_s = GRACE_S
        self.process: asyncio.subprocess.Process | None = None

    async def start(self) -> asyncio.subprocess.Process:
        if self.process is None or self.process.returncode is not None:
            self._started_with = self.control
            self.process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "controller.scheduling.planner_worker"),
                *(self.control.strategy, str(self.control.solve_limit_s)),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                limit=_LONGEST_ANSWER_BYTES,
                # So that Ctrl-C reaches the controller alone, which then stops in good order.
                start_new_session=True,
            )
        return self.process

    async def solve(self, problem: Problem) -> Plan:
        deadline_s = self.control.solve_limit_s + self.grace_s
        if self._started_with != self.control:
            await self.stop()
        try:
            process = await self.start()
            assert process.stdin is not None and process.stdout is not None
            async with asyncio.timeout(deadline_s):
                process.stdin.write(problem.model_dump_json().encode() + b"\n")
                await process.stdin.drain()
                answer = await process.stdout.readuntil()
        except TimeoutError:
            await self.stop()
            raise PlannerError(f"the solver gave no answer in {deadline_s:g} s, and was stopped") from None
        except (OSError, asyncio.IncompleteReadError):
            await self.stop()
            raise PlannerError("the solver's process died") from None
        if answer.startswith(b'"'):
            raise PlannerError(json.loads(answer))
        return Plan.model_validate_json(answer)

    async def stop(self) -> None:
        process, self.process = self.process, None
        if process is not None:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.communicate()
