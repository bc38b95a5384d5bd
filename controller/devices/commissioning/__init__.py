"""Commissioning: checks of a site's devices for the installer."""
