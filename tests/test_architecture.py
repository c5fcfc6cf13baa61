import ast

import pytest

from helpers import ROOT

LAYERS = [
    "runners",
    "strategies",
    "indicators",
    "reports",
    "engines",
    "analytics",
    "rules",
    "filters",
    "feeds",
]
SOURCES = sorted(path for top in ("core", *LAYERS[:3]) for path in (ROOT / top).rglob("*.py"))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "use absolute imports"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def depth(parts):
    return next((LAYERS.index(part) for part in parts if part in LAYERS), len(LAYERS))


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(ROOT)))
def test_imports_point_down(path):
    own = depth(path.relative_to(ROOT).parts)
    for name in imports(path):
        parts = name.split(".")
        if parts[0] == "kalmanbt":
            assert depth(parts[1:2]) >= own, name
            trades = LAYERS.index("strategies") <= own <= LAYERS.index("indicators")
            assert not (trades and parts[1] == "analytics"), "analytics may look ahead"
        assert parts[0] != "backtrader" or own <= LAYERS.index("engines"), name
