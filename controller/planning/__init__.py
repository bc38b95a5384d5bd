"""From a Problem to a checked Plan. No I/O, and no clock but the solver's deadline."""
