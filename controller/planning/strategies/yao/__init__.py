"""The strategy `yao`, after Yao, Damiran and Lim."""
