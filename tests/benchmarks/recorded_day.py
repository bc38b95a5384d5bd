"""One recorded day over sockets, with OPC UA chargers and then with OCPP stations in their place.

python -m tests.benchmarks.recorded_day SITE SESSIONS [--day 2019-09-10] [--hours 24]

It exits with 1 if the OCPP run has a violation, or if its energy differs by more than 1 %.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import tomllib
from datetime import date, timedelta
from pathlib import Path

from tests.conftest import WATTYARD
from tests.sites import stations, write_site

ENERGY_SHARE = 0.01


def with_stations(table):
    """The site, with each charger as a station of its own. The versions take turns."""
    groups = [stations(*group["ids"], **group | {"profile": "ocpp"}) for group in table["chargers"]]
    return table | {"chargers": groups}


def demo(site, options):
    days = ["--from", str(options.day), "--to", str(options.day + timedelta(1))]
    command = [WATTYARD, "demo", site, "--sessions", options.sessions, *days, "--hours", options.hours]
    done = subprocess.run([*command, "--json"], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr[-2000:])
    return json.loads(done.stdout)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("site", type=Path, help="with OPC UA chargers, and no paths of other files")
    parser.add_argument("sessions", type=Path)
    parser.add_argument("--day", type=date.fromisoformat, default=date(2019, 9, 10))
    parser.add_argument("--hours", default="24")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        ocpp_site = write_site(Path(folder), with_stations(tomllib.loads(options.site.read_text())))
        opc_ua, ocpp = demo(options.site, options), demo(ocpp_site, options)
    print(f"{'':18}{'OPC UA':>10}{'OCPP':>10}")
    for name in ("delivered_kwh", "limit_violations", "peak_kw", "energy_cost", "demand_cost"):
        print(f"{name:18}{opc_ua[name]:10.1f}{ocpp[name]:10.1f}")
    difference_kwh = abs(ocpp["delivered_kwh"] - opc_ua["delivered_kwh"])
    sys.exit(ocpp["limit_violations"] > 0 or difference_kwh > ENERGY_SHARE * opc_ua["delivered_kwh"])


if __name__ == "__main__":
    main()
