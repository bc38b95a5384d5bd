"""`wattyard check --devices --active`: what it refuses before it touches a device."""

import io
import sys

import pytest

from controller.cli.active import with_outside_limits
from controller.devices.instance_lock import instance_lock
from controller.site.outside_limits import OutsideLimit
from controller.store.lock import exclusive
from controller.store.store import Database
from tests.commissioning.yard import loaded, small_site


@pytest.fixture
def site(tmp_path):
    return loaded(tmp_path, small_site({}))[0]


@pytest.fixture
def check(wattyard, tmp_path, site):
    return lambda *flags: wattyard("check", tmp_path / "site.toml", "--state-dir", tmp_path, *flags)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--devices --active", "where nobody can answer, add --yes"),
        ("--active --yes", "--active: goes with --devices"),
        ("--devices --yes", "--yes: goes with --active"),
        ("--devices --active --yes --only A11", 'no charger or battery "A11"; did you mean "A1"'),
    ],
)
def test_flags_that_cannot_work_are_refused(check, flags, message):
    code, _, err = check(*flags.split())
    assert code == 2 and message in err


def test_it_refuses_to_run_beside_a_controller(check, site, tmp_path):
    for lock in (instance_lock(site), exclusive(tmp_path)):
        with lock:
            code, _, err = check("--devices", "--active", "--yes")
        assert code == 2 and "controller is" in err and "running" in err


def test_the_answer_no_writes_nothing(check, monkeypatch):
    terminal = io.StringIO("n\n")
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stdin", terminal)
    code, out, _ = check("--devices", "--active")
    assert code == 1 and "Start the test?" in out and out.endswith("Nothing was written.\n")


def test_an_outside_limit_that_applies_soon_lowers_the_limits_of_the_test(site, tmp_path):
    with Database(tmp_path, create=True) as database:
        database.add_limit(OutsideLimit(1000, 2000, "soon", 7, None))
        database.add_limit(OutsideLimit(90_000, 99_000, "tomorrow", 1, 0))
    grid = with_outside_limits(site, tmp_path, 500).grid
    assert (grid.import_limit_kw, grid.export_limit_kw) == (7, 20)
