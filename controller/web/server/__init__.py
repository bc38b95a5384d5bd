"""The web process. It serves all HTTP clients, and asks the controller to make any change."""
