"""The active test of `wattyard check --devices --active`: small steps of power, seen at the meters."""
