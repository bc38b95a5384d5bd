"""The strategy `jiang`, after Jiang and Zhen."""
