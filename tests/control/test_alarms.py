from structlog.testing import capture_logs

from controller.control.alarms import Alarms
from controller.store.records import Alarm


def test_an_alarm_that_outlasts_a_restart_keeps_its_start_and_is_logged_once_more():
    alarms = Alarms([Alarm("web", "dashboard", "the port is taken", 10)])
    with capture_logs() as lines:
        for time in (100, 101):
            alarms.update(time, {("web", "dashboard"): "the port is still taken"})
    assert [(each["event"], each["detail"]) for each in lines] == [("alarm", "the port is still taken")]
    assert alarms.active["web", "dashboard"].start == 10
