"""The published algorithms that are not parts of the model."""
