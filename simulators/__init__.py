"""Simulated devices and site physics, with the back-tests and studies that use them."""
