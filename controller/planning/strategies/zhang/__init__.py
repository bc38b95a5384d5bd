"""The strategy `zhang`, after Zhang and Cai."""
