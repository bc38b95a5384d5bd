"""What a simulated station sends: boots, transactions, meter values, and the same with each quirk."""

from datetime import datetime

import pytest

from simulators.scenarios.scenario import CarBattery
from tests.servers.ocpp_bench import VERSIONS, Bench, iso
from tests.sites import HOUR, NOON, car

ENERGY, POWER = "Energy.Active.Import.Register", "Power.Active.Import"
every_version = pytest.mark.parametrize("version", VERSIONS)


def registers_wh(bench):
    """The energy register at each start and each stop."""
    if bench.version == "1.6":
        starts, stops = bench.sent("StartTransaction"), bench.sent("StopTransaction")
        return [each["meterStart"] for each in starts], [each["meterStop"] for each in stops]
    events = bench.sent("TransactionEvent")
    return tuple(
        [each["meterValue"][0]["sampledValue"][0]["value"] for each in events if each["eventType"] == kind]
        for kind in ("Started", "Ended")
    )


@every_version
def test_a_whole_stay_off_line_is_replayed_in_order_and_adds_up(version):
    bench = Bench(version, car("A", 1, stay_h=0.2, after_s=10))
    bench.disconnect()
    bench.run(800, step_s=10)
    bench.calls.clear()
    bench.connect()
    assert (registers_wh(bench), bench.errors) == (([1_000_000], [1_001_000]), [])
    assert not bench.sent("BootNotification")
    if version == "1.6":
        assert {
            each["transactionId"] for each in bench.sent("MeterValues") + bench.sent("StopTransaction")
        } == {41}
    else:
        events = bench.sent("TransactionEvent")
        assert [(each["seqNo"], each["offline"]) for each in events] == [
            (n, True) for n in range(len(events))
        ]


@every_version
def test_samples_have_the_measurands_and_interval_that_were_set(version):
    bench = Bench(version, car("A", phases=1))
    assert bench.sample(f"{POWER},Current.Import,Voltage,Current.Offered") == "Accepted"
    assert bench.sample("Power.Factor") == "Rejected"
    bench.run(35)
    assert (len(bench.samples()), bench.errors) == (3, [])
    assert bench.samples()[-1][:3] == [
        (POWER, 3680, "W", None),
        ("Current.Import", 16, "A", "L1"),
        ("Current.Import", 0, "A", "L2"),
    ]


def test_the_status_tells_who_holds_the_charging_back():
    bench = Bench("1.6", car("A", 0.1, stay_h=0.05, after_s=2))
    bench.set_profile((0, 0), (20, 16))
    bench.run(200)
    statuses = [each["status"] for each in bench.sent("StatusNotification") if each["connectorId"] == 1]
    assert (
        " ".join(statuses) == "Available Preparing SuspendedEVSE SuspendedEV Charging SuspendedEV Available"
    )


def test_a_start_that_keeps_failing_is_given_up_and_its_stop_has_no_id():
    bench = Bench("1.6", car("A", stay_h=0.01, after_s=1))
    bench.answers["StartTransaction"] = "InternalError"
    bench.run(200)
    assert len(bench.sent("StartTransaction")) == 3
    assert bench.sent("StopTransaction")[0]["transactionId"] == -1


def test_a_start_with_no_answer_is_sent_again_on_a_new_connection():
    bench = Bench("1.6", car("A", after_s=1))
    bench.answers["StartTransaction"] = None
    bench.run(32)
    assert bench.rpc is None
    bench.answers.clear()
    bench.connect()
    first, second = bench.sent("StartTransaction")
    assert first == second


@every_version
def test_a_refused_tag_gets_no_energy_on_line_or_off_line(version):
    bench = Bench(version, car("A", after_s=1))
    bench.answers["Authorize"] = {"idTagInfo" if version == "1.6" else "idTokenInfo": {"status": "Invalid"}}
    assert bench.amperes() == 0
    bench.disconnect()
    bench.run(400, step_s=20)
    assert bench.amperes() == 0


def test_off_line_a_listed_tag_starts_where_an_unknown_one_may_not():
    bench = Bench("1.6", car("A", after_s=5), car("B", after_s=5))
    bench.configure("AllowOfflineTxForUnknownId", "", "false")
    listed = [{"idTag": "car-b", "idTagInfo": {"status": "Accepted"}}]
    bench.call("SendLocalList", {"listVersion": 1, "updateType": "Full", "localAuthorizationList": listed})
    bench.disconnect()
    bench.run(5)
    assert (bench.amperes("A"), bench.amperes("B")) == (0, 16)


@every_version
def test_a_remote_stop_bills_all_that_flowed_and_a_remote_start_resumes(version):
    bench = Bench(version)
    bench.run(60)
    word, id_ = "Remote" if version == "1.6" else "Request", bench.connectors[0].transaction.id
    assert bench.call(f"{word}StopTransaction", {"transactionId": id_}) == {"status": "Accepted"}
    bench.run(400, step_s=5)
    assert registers_wh(bench) == ([1_000_000], [round(1000 * bench.plant.chargers["A"].import_kwh)])
    start = {"remoteStartId": 1, "idToken": {"idToken": "X", "type": "Central"}}
    bench.call(f"{word}StartTransaction", {"idTag": "X"} if version == "1.6" else start)
    assert (bench.amperes(), bench.errors) == (16, [])


@every_version
def test_while_its_boot_is_pending_a_station_sends_only_what_is_asked_for(version):
    bench = Bench(version, car("A", after_s=100))
    bench.answers["BootNotification"] = {"status": "Pending", "currentTime": iso(NOON), "interval": 60}
    bench.have("boot-on-reconnect")
    bench.disconnect()
    bench.calls.clear()
    bench.connect()
    bench.call("TriggerMessage", {"requestedMessage": "Heartbeat"})
    bench.run(61)
    assert [action for action, _ in bench.calls] == ["BootNotification", "Heartbeat", "BootNotification"]


@pytest.mark.parametrize("version", VERSIONS[1:])
def test_a_car_states_its_needs_once_and_a_silent_one_not_at_all(version):
    talks = car("A", 20, stay_h=3, pack=CarBattery(60, 30), target_soc_percent=80)
    bench = Bench(version, talks, car("B", requested_kwh=None, stated_departure=None), max_kw=20)
    bench.run(100)
    (sent,) = bench.sent("NotifyEVChargingNeeds")
    needs = sent["chargingNeeds"]
    assert datetime.fromisoformat(needs["departureTime"]).timestamp() == NOON + 3 * HOUR
    wanted = {"energyAmount": 20_000, "evEnergyCapacity": 60_000, "stateOfCharge": 30, "fullSoC": 80}
    assert (wanted.items() <= needs["dcChargingParameters"].items(), bench.errors) == (True, [])


@pytest.mark.parametrize("version", VERSIONS[1:])
def test_reports_of_settings_and_profiles_fit_their_schemas(version):
    bench = Bench(version, quirks=["foreign-profile"])
    bench.set_profile((0, 6))
    bench.call("GetBaseReport", {"requestId": 1, "reportBase": "FullInventory"})
    bench.call("GetChargingProfiles", {"requestId": 2, "chargingProfile": {"chargingLimitSource": ["CSO"]}})
    for message in ("TransactionEvent", "MeterValues", "StatusNotification"):
        assert bench.call("TriggerMessage", {"requestedMessage": message})["status"] == "Accepted"
    assert bench.call("GetTransactionStatus", {}) == {"messagesInQueue": False}
    assert [each["evseId"] for each in bench.sent("ReportChargingProfiles")] == [0, 1]
    assert (len(bench.sent("NotifyReport")), bench.errors) == (1, [])


@pytest.mark.parametrize(
    ("quirk", "profile", "status", "amperes"),
    [
        ("watts-only", {}, "Rejected", 16),
        ("one-stack-level", {"level": 1}, "Rejected", 16),
        ("one-stack-level", {}, "Accepted", 0),
        ("relative-only", {}, "Accepted", 16),
        ("relative-only", {"kind": "Relative"}, "Accepted", 0),
        ("default-profile-only", {"purpose": "TxProfile"}, "Rejected", 16),
        ("profile-no-effect", {}, "Accepted", 16),
        ("no-zero-limit", {}, "Accepted", 6),
        ("foreign-profile", {}, "Accepted", 16),
        ("ignore-writes", {}, "Accepted", 16),
        ("exception", {}, "InternalError", 16),
        ("silence", {}, None, 16),
    ],
)
def test_a_fault_changes_what_a_pause_does(quirk, profile, status, amperes):
    bench = Bench("1.6")
    bench.have(quirk)
    assert (bench.set_profile((0, 0), **profile), bench.amperes()) == (status, amperes)


def test_a_delayed_station_obeys_late():
    bench = Bench("1.6")
    bench.have("delay", delay_s=8)
    assert (bench.set_profile((0, 6)), bench.amperes(), bench.amperes()) == (None, 16, 6)


def test_a_clock_that_is_ahead_ends_a_lease_early_until_a_heartbeat_sets_it():
    bench = Bench("1.6", quirks=["clock-off"])
    bench.set_profile((0, 16), (300, 6))
    assert bench.amperes() == 6
    bench.have()
    bench.run(120)
    assert bench.amperes() == 16


@pytest.mark.parametrize(
    ("quirk", "last_report"),
    [
        (
            "power-per-phase",
            [(ENERGY, 1_000_141, "Wh", None), *((POWER, 3.68, "kW", f"L{n}-N") for n in "123")],
        ),
        ("power-no-unit", [(ENERGY, 1_000_141, "Wh", None), (POWER, 11_040, None, None)]),
        ("kwh-as-wh", [(ENERGY, 1000.141, "Wh", None)]),
        ("samples-from-zero", [(ENERGY, 141, "Wh", None)]),
        ("repeats-begin", [(ENERGY, 1_000_141, "Wh", None), (ENERGY, 1_000_000, "Wh", None)]),
        ("unit-hz", [("Frequency", 50, "Hz", None)]),
        ("empty-values", [("Temperature", None, "Celsius", None)]),
        ("frozen", [(POWER, 0, "W", None)]),
    ],
)
def test_a_quirk_shows_in_the_samples_and_leaves_the_start_reading_alone(quirk, last_report):
    bench = Bench("1.6", quirks=[quirk])
    bench.sample(f"{ENERGY},{POWER}")
    bench.run(50)
    assert set(last_report) <= set(bench.samples()[-1])
    assert registers_wh(bench)[0] == [1_000_000]


def test_a_dipping_register_reads_zero_now_and_then():
    bench = Bench("1.6", quirks=["register-dips"])
    bench.sample(ENERGY)
    bench.run(100)
    assert [report[0][1] for report in bench.samples()].count(0) == 2


@pytest.mark.parametrize("quirk", ["long-serial", "unit-hz", "empty-values", "local-time"])
def test_some_quirks_break_the_schema(quirk):
    bench = Bench("1.6", quirks=[quirk])
    bench.run(60)
    assert bench.errors


@pytest.mark.parametrize(
    ("quirk", "status", "is_running"),
    [("few-measurands", "Rejected", True), ("measurand-reboot", "Accepted", False)],
)
def test_a_measurand_that_the_station_lacks(quirk, status, is_running):
    bench = Bench("1.6", quirks=[quirk])
    assert bench.sample(f"{ENERGY},SoC") == status
    bench.run(1)
    assert bench.station.is_running == is_running


def test_a_station_may_send_each_transaction_message_twice():
    assert len(Bench("1.6", quirks=["sends-twice"]).sent("StartTransaction")) == 2


def test_a_station_may_refuse_the_composite_schedule():
    bench = Bench("1.6", quirks=["no-composite-schedule"])
    assert bench.call("GetCompositeSchedule", {"connectorId": 1, "duration": 60}) == {"status": "Rejected"}


def test_a_station_may_hang_up_on_a_call_that_comes_before_its_boot_is_answered():
    bench = Bench("1.6", quirks=["early-call-loop", "boot-on-reconnect"])
    assert bench.call("GetConfiguration", {})["configurationKey"]
    bench.answers["BootNotification"] = None
    bench.disconnect()
    bench.connect()
    assert (bench.call("GetConfiguration", {}), bench.rpc) == (None, None)
