"""The planning model: its data, its variables, and the constraints and terms that strategies pick from."""
