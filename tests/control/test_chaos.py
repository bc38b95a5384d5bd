from pytest import approx

from tests.benchmarks.chaos import run_chaos


async def test_hours_of_faults_break_no_limit_and_lose_no_record(tmp_path):
    found = await run_chaos(days=0.3, fault_count=30, seed=5, folder=tmp_path)
    assert found.kills == 1
    assert [excess for excess, why in found.violations if why is None] == []
    assert found.records == found.stays > 5
    assert found.worst_record_kwh == approx(0, abs=1e-6)
