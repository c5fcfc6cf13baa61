import gc
import os
import socket
from collections import Counter

import pytest

# The tests already fill the cores, and idle BLAS threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The collector would otherwise walk the imported libraries again and again.
gc.set_threshold(50_000, 20, 100)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="One case of each test that is not slow.")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    cases = Counter()
    for item in items:
        cases[item.function] += 1
        marker = item.get_closest_marker("long_after")
        if marker and cases[item.function] > marker.args[0]:
            item.add_marker("long")
    if config.getoption("quick"):
        first_cases = {}
        for item in items:
            if not (item.get_closest_marker("slow") or item.get_closest_marker("long")):
                first_cases.setdefault(item.function, item)
        kept = set(first_cases.values())
        config.hook.pytest_deselected(items=[item for item in items if item not in kept])
        items[:] = first_cases.values()


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Every test has its own folder and price cache, and can reach this machine only."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KALMANBT_OFFLINE", "1")
    monkeypatch.setenv("KALMANBT_CACHE_DIR", str(tmp_path / "cache"))
    connect = socket.socket.connect

    def loopback_only(self, address):
        assert isinstance(address, str) or address[0] in ("127.0.0.1", "::1", "localhost"), address
        return connect(self, address)

    monkeypatch.setattr(socket.socket, "connect", loopback_only)
