"""The site file: its tables as frozen models (start at `model.Site`), and how it is loaded and checked."""
