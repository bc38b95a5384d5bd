"""The `wattyard` commands. Each one imports heavy libraries only when it runs, so that start-up is quick."""
