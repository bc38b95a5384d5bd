"""A proxy to the back office that authorises and bills, while the site keeps control of power."""
