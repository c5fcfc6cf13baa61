"""The built wheel, used away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import ROOT, SOURCE_FOLDERS

pytestmark = pytest.mark.long

RUN = """
import sys
sys.path.insert(0, "site")
import kalmanbt
assert "site" in kalmanbt.__file__.split(__import__("os").sep), kalmanbt.__file__
from kalmanbt.runners.cli import main
main()
"""
ARGUMENTS = ["compare", "--methods", "kalman", "--evidence", "off", "--json", "--out", "out"]


@pytest.fixture
def site():
    for name in SOURCE_FOLDERS:
        shutil.copytree(ROOT / name, f"source/{name}", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-deps",
        "--no-index",
        "--no-compile",
    ]
    subprocess.run([*pip, "--no-build-isolation", "--target", "site", "./source"], check=True)
    for name in SOURCE_FOLDERS:
        Path(name).mkdir()
        Path(name, "__init__.py").write_text("raise ImportError('the users own folder')")
    return Path("site/kalmanbt")


def compare_from_wheel(**environment):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, "-c", RUN, *ARGUMENTS],
        env=inherited | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["runs"][0]["total_return"] == pytest.approx(0.135642, abs=1e-6)


def test_the_wheel_works_beside_a_users_folders_and_caches_compiled_code(site):
    def cached():
        return {path: path.stat().st_mtime_ns for path in site.rglob("*.nbc")}

    compare_from_wheel()
    first = cached()
    compare_from_wheel()
    assert first and cached() == first
    assert "skfolio" in (site / "feeds/sample/NOTICE").read_text()


def test_an_install_with_nowhere_to_cache_still_runs(site):
    # Files where the folders would be stop root as well, which permissions do not.
    for folder in [site, *(path for path in site.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    Path("blocked").touch()
    compare_from_wheel(KALMANBT_CACHE_DIR="blocked/cache")
    assert not list(Path().rglob("*.nbc"))
