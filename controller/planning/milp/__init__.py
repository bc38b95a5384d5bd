"""Compile and solve a mixed-integer linear programme (MILP). This package knows nothing of cars."""
