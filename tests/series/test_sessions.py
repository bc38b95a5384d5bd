from zoneinfo import ZoneInfo

import pytest

from controller.inputs.errors import InputError
from controller.series.sessions import RecordedSession, load_sessions, read_sessions
from tests.forecast.sites import at

ZONE = ZoneInfo("Europe/Amsterdam")
CAME, LEFT = at("2024-01-31T07:00Z"), at("2024-01-31T16:30Z")
PLAIN = "id,charger,arrival,departure,energy\n"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN + "007,A1,2024-01-31 08:00,2024-01-31 17:30,12.5",
        "Report\n\nSESSION ID;Station Name;Plug-in;Plug-out;Energy (Wh)\n"
        "007;A1;31.01.2024 08:00;31.01.2024 17:30;12500\nSum;;;;12500",
        "TransactionId,ChargePoint,UTCTransactionStart,UTCTransactionStop,TotalEnergy\n"
        "007,A1,2024-01-31 07:00,2024-01-31 16:30,12.5",
        "Session,EVSE ID,Start Date,Start Time,End Date,End Time,Total kWh\n"
        "007,A1,1/31/2024,8:00 AM,1/31/2024,5:30 PM,12.5",
        '{"_items": [{"sessionID": "007", "stationID": "A1",'
        '"connectionTime": "Wed, 31 Jan 2024 07:00:00 GMT",'
        '"disconnectTime": "Wed, 31 Jan 2024 16:30:00 GMT", "kWhDelivered": 12.5, "userInputs": null}]}',
    ],
)
def test_exports_of_other_systems_are_read(write, content):
    assert read_sessions(write(content), timezone=ZONE) == [RecordedSession("007", "A1", CAME, LEFT, 12.5)]


def test_billing_records_are_read(write):
    path = write(
        "session_id,charger_id,arrival,departure,requested_kwh,stated_departure,delivered_kwh,discharged_kwh,soc_percent,capacity_kwh\n"
        "'=1,A1,2024-01-31T08:00+01:00,2024-01-31T17:30+01:00,20,2024-01-31T18:00+01:00,12.5,1,40,60\n"
        "2,'02,2024-01-31T07:00+01:00,2024-01-31T17:30+01:00,,,0,0,,\n"
    )
    assert read_sessions(path, timezone="UTC") == [
        RecordedSession("2", "02", CAME - 3600, LEFT, 0),
        RecordedSession("=1", "A1", CAME, LEFT, 12.5, 20, LEFT + 1800, 40, 60),
    ]


@pytest.mark.parametrize(("claimed", "typed"), [("True", (9, LEFT)), ("FALSE", (None, None))])
def test_what_the_driver_did_not_type_is_withheld(write, claimed, typed):
    path = write(
        "arrival,departure,requested_energy (kWh),delivered_energy (kWh),estimated_departure,claimed\n"
        f"2024-01-31 08:00,2024-01-31 17:30,9,9,2024-01-31 17:30,{claimed}\n"
    )
    (session,) = read_sessions(path, timezone=ZONE)
    assert (session.requested_kwh, session.stated_departure) == typed


def test_every_skipped_row_is_reported(write, notes):
    good = "1,A,2024-01-31 08:00,2024-01-31 17:30,5\n"
    rows = [
        good,
        good.replace("2024-01-31 17:30", "NA"),
        good.replace("17:30", "07:00"),
        good.replace(",5", ",-5"),
        good,
        good.replace("A", "B"),
    ]
    assert [each.session_id for each in read_sessions(write(PLAIN + "".join(rows)), timezone=ZONE)] == [
        "1",
        "1#2",
    ]
    for line, cause in [
        (3, "no departure"),
        (4, "the departure is not"),
        (5, "the delivered"),
        (6, "the same record"),
    ]:
        assert f"line {line}: skipped (1 of 6 records): {cause}" in notes()


def test_a_stay_across_the_repeated_hour_keeps_its_length(write):
    (session,) = read_sessions(write(PLAIN + "1,A,2024-10-27 02:40,2024-10-27 02:10,5"), timezone=ZONE)
    assert (session.arrival, session.departure) == (at("2024-10-27T00:40Z"), at("2024-10-27T01:10Z"))


@pytest.mark.parametrize(
    ("content", "option"),
    [
        (PLAIN + "1,A,2024-01-31 08:00,2024-01-31 17:30,12500", "unit=Wh"),
        (
            PLAIN.replace("energy", "laadvolume") + "1,A,2024-01-31 08:00,2024-01-31 17:30,12.5",
            "delivered=laadvolume",
        ),
        (PLAIN + "1,A,01/02/2024 08:00,01/02/2024 17:30,12.5", "dates=day-first"),
        ((PLAIN + "1,Зарядка,2024-01-31 08:00,2024-01-31 17:30,12.5").encode("cp1251"), "encoding=cp1251"),
    ],
)
def test_an_ambiguous_record_names_the_option_that_settles_it(write, content, option):
    path = write(content)
    with pytest.raises(InputError, match=f"#{option.split('=')[0]}="):
        load_sessions(path, ZONE)
    assert load_sessions(f"{path}#{option}", ZONE)[0].delivered_kwh == 12.5
