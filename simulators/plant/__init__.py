"""The physics behind the simulated devices, and the independent check of the electrical limits."""
