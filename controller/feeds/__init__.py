"""Feeds: fetching and caching prices and forecasts from files and providers."""
