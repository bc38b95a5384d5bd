"""The primal-dual hybrid gradient method (PDHG), for large programmes. `solve.py` is its one entrance."""
