"""The physics behind the simulated devices, and the judge of what happened."""
