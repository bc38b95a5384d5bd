"""The ways in which charging networks lay out their records."""

import json

import pytest

from controller.inputs.errors import InputError
from controller.series.sessions import load_sessions
from tests.forecast.sites import at
from tests.series.invented import SESSIONS, ZONE

CAME, LEFT = at("2024-06-13T06:00Z"), at("2024-06-13T10:30Z")


@pytest.mark.parametrize("name", SESSIONS)
def test_every_layout_gives_two_cars_at_two_outlets(write, name):
    first, second = load_sessions(write(SESSIONS[name]), ZONE)
    assert (first.arrival, first.departure, first.delivered_kwh, second.delivered_kwh) == (
        CAME,
        LEFT,
        10.5,
        4,
    )
    assert len({first.charger_id, second.charger_id} - {None}) == 2


@pytest.mark.parametrize(
    ("name", "option", "outlets"),
    [
        ("German", "", ["A/1", "A/2"]),
        ("German", "#charger_id=Ladestation", ["A", "A"]),
        ("dates with 00:00:00", "", ["7", "8"]),
        ("dates with 00:00:00", "#connector=Connector", ["7/1", "8/1"]),
    ],
)
def test_the_connector_joins_the_name_only_where_it_tells_outlets_apart(write, name, option, outlets):
    assert [each.charger_id for each in load_sessions(f"{write(SESSIONS[name])}{option}", ZONE)] == outlets


@pytest.mark.parametrize(
    "broken", ["13/06/2024 09:00,01/01/1970 00:00,3", "13/06/2024 09:00,ongoing,3", "0001-01-01 00:00,,#REF!"]
)
def test_a_broken_record_is_skipped_alone(write, notes, broken):
    good = "13/06/2024 08:00,13/06/2024 12:30,5\n"
    assert len(load_sessions(write(f"start,end,kWh\n{good}{broken}\n{good * 2}"), ZONE)) == 3
    assert "line 3: skipped (1 of 4 records)" in notes()


def test_a_broken_date_does_not_settle_the_order_of_the_others(write):
    good = "01/06/2024 08:00,01/06/2024 12:30,5\n"
    with pytest.raises(InputError, match="more than one date"):
        load_sessions(write(f"start,end,kWh\n{good * 3}01/06/2024 09:00,01/01/1970 00:00,3"), ZONE)


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        ("created,ended,kWh\n0024-06-13 08:00,0024-06-13 12:30,10.5", "century=2000"),
        ("Card no,In,End,kWh\n17,2024-06-13 08:00,2024-06-13 12:30,10.5", "arrival=In"),
        (
            "Card no,Start,End,Fee,Lading (kWh)\n17,2024-06-13 08:00,2024-06-13 12:30,3,10.5",
            "delivered=Lading",
        ),
    ],
)
def test_following_the_advice_reads_the_records(write, content, advice):
    path = write(content)
    with pytest.raises(InputError, match=f"settle it with #{advice} after"):
        load_sessions(path, ZONE)
    (session,) = load_sessions(f"{path}#{advice}", ZONE)
    assert (session.arrival, session.departure, session.delivered_kwh) == (CAME, LEFT, 10.5)


def test_acn_data_gives_the_drivers_first_request(write):
    record = {
        "connectionTime": "Thu, 13 Jun 2024 06:00:00 GMT",
        "disconnectTime": "Thu, 13 Jun 2024 10:30:00 GMT",
        "kWhDelivered": 10.5,
        "userInputs": [
            {"kWhRequested": kwh, "requestedDeparture": "Thu, 13 Jun 2024 11:30:00 GMT"} for kwh in (12, 30)
        ],
    }
    (session,) = load_sessions(write(json.dumps({"_items": [record]})), ZONE)
    assert (session.requested_kwh, session.stated_departure) == (12, LEFT + 3600)


def test_chargers_with_nearly_one_name_are_reported(write, notes):
    load_sessions(write(SESSIONS["Spanish"].replace("\nB;", "\na.;")), ZONE)
    assert 'count as different chargers: "A", "a."' in notes()
