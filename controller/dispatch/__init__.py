"""From a snapshot and a plan to setpoints that hold every limit. Pure: no clock, no I/O."""
