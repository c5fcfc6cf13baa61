"""An edit anywhere in the source makes compiled code stale."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import ROOT, SOURCE_FOLDERS, copy_package
from kalmanbt.numerics import _fingerprint, kernel_fingerprint

KERNEL = """
from kalmanbt.numerics import compiled
from kalmanbt.brand_new._formula import scaled

@compiled
def answer(value):
    return scaled(value)
"""
FORMULA = """
from kalmanbt.numerics import formula

@formula
def scaled(value):
    return {factor} * value
"""


def test_every_source_file_of_a_checkout_is_hashed():
    expected = {path for name in SOURCE_FOLDERS for path in (ROOT / name).rglob("*.py")}
    assert set(map(Path, _fingerprint._source_files().values())) == expected


def test_a_checkout_and_an_install_have_the_same_hash(monkeypatch):
    """A cluster's workers are compared with the client by it."""
    in_checkout = kernel_fingerprint.__wrapped__()
    monkeypatch.setattr(_fingerprint, "PACKAGE_FOLDER", copy_package("site").resolve())
    assert kernel_fingerprint.__wrapped__() == in_checkout


@pytest.mark.slow
def test_an_edited_formula_in_a_new_package_is_not_served_from_the_cache():
    folder = copy_package("site") / "brand_new"
    folder.mkdir()
    (folder / "__init__.py").write_text(KERNEL)
    command = [sys.executable, "-B", "-c", "from kalmanbt.brand_new import *; print(answer(10))"]
    environment = os.environ | {"PYTHONPATH": "site", "NUMBA_CACHE_DIR": "kernels"}
    for factor in (2, 3):
        (folder / "_formula.py").write_text(FORMULA.format(factor=factor))
        assert int(subprocess.check_output(command, env=environment)) == 10 * factor
    assert len(list(Path("kernels").rglob("*.nbc"))) == 2
