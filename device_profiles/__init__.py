"""Built-in device profiles, one TOML file each."""
