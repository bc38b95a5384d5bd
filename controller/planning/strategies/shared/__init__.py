"""Methods that several of the published strategies use."""
