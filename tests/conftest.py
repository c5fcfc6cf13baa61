import socket

import pytest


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
