"""Dispatch: the pure function that turns a snapshot and a plan into setpoints that hold every limit."""
