"""The manual's lists of alarms and dependencies are in step with the code."""

import ast
import re
import tomllib

from controller.control.boundary import Part
from tests.conftest import ROOT
from tests.docs.pages import first_column

TROUBLESHOOTING = ROOT / "docs" / "troubleshooting.md"


def alarm_kinds_in(source, *, has_keys):
    """A kind is the first argument of `Finding` or `Trouble`, or the first half of a key (kind, subject)."""
    tree = ast.parse(source)
    constants = {
        node.targets[0].id: node.value
        for node in tree.body
        if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name)
    }
    # A pair that is searched or looped over is no key.
    lists = [node.comparators[0] for node in ast.walk(tree) if isinstance(node, ast.Compare)]
    lists += [node.iter for node in ast.walk(tree) if isinstance(node, ast.For | ast.comprehension)]
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) in ("Finding", "Trouble"):
            first = [*node.args, *(each.value for each in node.keywords if each.arg == "kind")][0]
        elif has_keys and isinstance(node, ast.Tuple) and len(node.elts) == 2 and node not in lists:
            first = node.elts[0]
        else:
            continue
        first = constants.get(getattr(first, "id", None), first)
        if isinstance(first, ast.Constant) and re.fullmatch(r"[a-z]+(-[a-z]+)*", str(first.value)):
            yield first.value


def test_troubleshooting_lists_exactly_the_alarms_that_the_code_raises():
    raised = set()
    for path in ROOT.glob("controller/**/*.py"):
        source = path.read_text()
        has_keys = path.parent.name == "control" or "troubles[" in source
        if has_keys or "Finding(" in source or "Trouble(" in source:
            raised.update(alarm_kinds_in(source, has_keys=has_keys))
    rows = re.findall(r"^\| \*\*`([a-z-]+)`\*\* \|", TROUBLESHOOTING.read_text(), re.M)
    assert set(rows) == raised


def test_troubleshooting_explains_each_part_that_may_fail():
    assert {part.value for part in Part} <= first_column(TROUBLESHOOTING)


def test_the_list_of_dependencies_is_that_of_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [each for group in project["optional-dependencies"].values() for each in group]
    names = {re.match(r"[\w-]+", each)[0] for each in project["dependencies"] + extras}
    assert first_column(ROOT / "docs" / "dependencies.md") == names
