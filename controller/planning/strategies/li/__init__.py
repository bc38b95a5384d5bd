"""The strategy `li`, after Li, Zouma, Liao and Yang."""
