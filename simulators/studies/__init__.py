"""The published experiments, run again. Each is a module here, named like its strategy, with a `STUDY`."""

from importlib import import_module

from simulators.studies.findings import Study


def load_study(name: str) -> Study:
    study: Study = import_module(f"{__name__}.{name}").STUDY
    return study
