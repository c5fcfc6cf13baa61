import ast
import graphlib
import re
import tomllib

import pytest

from helpers import ROOT, SOURCE_FOLDERS

LAYERS = [
    "runners",
    "journal",
    "research",
    "strategies",
    "indicators",
    "jobs",
    "reports",
    "engines",
    "account",
    "analytics",
    "filters",
    "rules",
    "brokers",
    "feeds",
    "user_code",
    "settings",
    "numerics",
]
SOURCES = sorted(path for top in SOURCE_FOLDERS for path in (ROOT / top).rglob("*.py"))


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


def module_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(["kalmanbt", *parts[parts[0] == "core" :]]).removesuffix(".__init__")


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and under TYPE_CHECKING count too."""
    paths = {module_name(path): path for path in SOURCES}

    def home(name):
        return name if name in paths else name.rpartition(".")[0]

    graph = {name: set(map(home, imports(path))) & set(paths) for name, path in paths.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(paths)


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert listed == sorted(module_name(path) for path in SOURCES if path.stem == "__init__")


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(ROOT)))
def test_other_packages_are_entered_by_their_front_doors(path):
    """A private module is for its own package, and for the packages inside that."""
    own = module_name(path) + ".x" * (path.stem == "__init__")
    for name in imports(path):
        if name.startswith("kalmanbt.") and "._" in name.rpartition(".")[0]:
            assert own.startswith(name.partition("._")[0] + "."), name


@pytest.mark.parametrize("folder", SOURCE_FOLDERS)
def test_every_module_and_class_has_a_docstring(folder):
    lacking = [
        f"{path.name}: {getattr(node, 'name', 'the module')}"
        for path in (ROOT / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Module | ast.ClassDef) and not ast.get_docstring(node)
    ]
    assert lacking == []


def test_the_tests_have_a_folder_for_each_package():
    packages = {module_name(path).split(".")[1] for path in SOURCES if path.parent.name != "core"}
    folders = {path.parent.name for path in (ROOT / "tests").rglob("test_*.py")}
    assert folders == packages | {"project"}


def test_the_code_that_a_docstring_or_page_points_to_exists():
    """As in: `BasicKalman.step` in core/filters/_kalman_pair.py."""
    pages = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *(ROOT / "docs").glob("*.md")]
    file = rf"((?:{'|'.join(SOURCE_FOLDERS)}|examples|tests)/[\w/]+\.py)"
    found = 0
    for source in (*SOURCES, *pages):
        text = re.sub(r"\s+(# )?", " ", source.read_text("utf-8"))
        for name, path in re.findall(rf"(?:`([\w.]+)`,? in \[?`?)?(?<![\w/]){file}", text):
            if path == "core/filters/_wide.py":  # The guide has its reader write this one.
                continue
            code = (ROOT / path).read_text("utf-8")
            for part in filter(None, name.split(".")):
                assert re.search(rf"(?m)((class|def) |^){part}\b", code), (source.name, name)
                found += 1
    assert found > 20
