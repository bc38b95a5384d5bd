"""State estimation: checks the devices' readings against physics before anything else uses them."""
