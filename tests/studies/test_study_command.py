import json

import pytest

from controller.planning.strategies import PUBLISHED


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_small_study_measures_its_claims_and_cost_is_as_cheap(wattyard, name):
    code, out, _ = wattyard("study", name, "--small", "--json")
    found = json.loads(out)
    assert code == 0 and len(found["claims"]) >= 3
    for claim in found["claims"]:
        assert claim["lowest"] <= claim["measured"] <= claim["highest"]
        assert {"name", "published", "test", "runs"} <= claim.keys()
        assert (claim["why_not"] is None) is claim["holds"]
    assert found["against_cost"] and all(each["holds"] for each in found["against_cost"])
    assert all(table["rows"] for table in found["tables"])


def test_the_terminal_and_the_report_show_the_same_study(wattyard, tmp_path):
    code, out, _ = wattyard("study", "ma", "--small", "--seeds", 2, "--report", tmp_path / "ma.html")
    page = (tmp_path / "ma.html").read_text()
    assert code == 0
    for text in ("2 seeds", "Less import than uncoordinated charging", "74.7", "2 of 2", "Assumptions"):
        assert text in out and text in page
    assert "Hours from midnight" in page
    assert "none is judged" in out and "Holds" not in out and ">Holds<" not in page


def test_an_unknown_study_is_refused_with_a_suggestion(wattyard):
    code, out, error = wattyard("study", "Zang")
    assert (code, out) == (2, "") and 'did you mean "zhang"' in error


def test_a_report_that_cannot_be_written_is_refused_before_the_work(wattyard, tmp_path):
    code, out, error = wattyard("study", "yao", "--report", tmp_path / "missing" / "yao.html")
    assert (code, out) == (2, "") and "yao.html: cannot be written" in error
