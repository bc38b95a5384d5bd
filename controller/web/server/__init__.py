"""The web process. It is the only one that talks to clients, and it changes nothing by itself."""
