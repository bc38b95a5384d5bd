"""The planner: turns a Problem into a checked Plan. Start at `solver.py`, or at docs/planner.md."""
