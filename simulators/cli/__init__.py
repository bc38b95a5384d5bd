"""The simulators' commands, added to `wattyard` through entry points."""
