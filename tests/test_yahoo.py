"""Yahoo, through yfinance's real parser, with replies made here."""

import json
import multiprocessing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import yfinance as yf
from curl_cffi.requests.exceptions import DNSError

from helpers import cli
from kalmanbt import InputError, NetworkError
from kalmanbt.feeds.yahoo import _cache, _download
from kalmanbt.runners import prices

PERIOD = {"start": "2020-03-02", "end": "2020-03-13"}


class FakeYahoo:
    def __init__(self):
        self.zone, self.factor, self.failures, self.calls, self.waits = (
            "America/New_York",
            0.5,
            [],
            0,
            [],
        )
        self.starts = pd.bdate_range("2020-01-01", "2020-06-30") + pd.Timedelta("9h30min")

    def get(self, url, params=None, *_, **__):
        self.calls += 1
        if self.failures:
            raise self.failures.pop()
        symbol = url.rsplit("/", 1)[1]
        if symbol == "NOPE":
            body = {
                "chart": {
                    "result": None,
                    "error": {
                        "code": "Not Found",
                        "description": "No data found, symbol may be delisted",
                    },
                }
            }
        else:
            body = (
                {"chart": {"result": [self.chart(symbol, params)], "error": None}}
                if "chart" in url
                else {}
            )
        return SimpleNamespace(
            text=json.dumps(body),
            json=lambda: json.loads(json.dumps(body)),
            status_code=200,
            raise_for_status=lambda: None,
            url=url,
        )

    def chart(self, symbol, params):
        seconds = np.array([int(t.timestamp()) for t in self.starts.tz_localize(self.zone)])
        kept = (seconds >= params.get("period1", 0)) & (seconds < params.get("period2", 2**40))
        close = (100.0 + np.arange(len(seconds)))[kept]

        def session(day):
            opens, closes = (
                int((day.normalize() + pd.Timedelta(t)).tz_localize(self.zone).timestamp())
                for t in ("9h30min", "16h")
            )
            return {"timezone": "X", "start": opens, "end": closes, "gmtoffset": 0}

        meta = {
            "symbol": symbol,
            "currency": "USD",
            "instrumentType": "EQUITY",
            "exchangeTimezoneName": self.zone,
            "priceHint": 2,
            "validRanges": ["1d", "max"],
            "currentTradingPeriod": dict.fromkeys(
                ("pre", "regular", "post"), session(self.starts[-1])
            ),
            "tradingPeriods": [[session(day)] for day in self.starts.normalize().unique()],
        }
        quote = {
            name: list(close + offset)
            for name, offset in {"open": -1, "high": 1, "low": -2, "close": 0}.items()
        }
        indicators = {
            "quote": [quote | {"volume": [1000] * len(close)}],
            "adjclose": [{"adjclose": list(close * self.factor)}],
        }
        if not kept.any():
            return {"meta": meta, "indicators": {"quote": [{}]}}
        return {"meta": meta, "timestamp": seconds[kept].tolist(), "indicators": indicators}


@pytest.fixture
def yahoo(monkeypatch, tmp_path):
    fake = FakeYahoo()
    monkeypatch.delenv("KALMANBT_OFFLINE")
    monkeypatch.setattr(yf.data.YfData, "get", lambda _, *args, **kwargs: fake.get(*args, **kwargs))
    monkeypatch.setattr(
        yf.data.YfData, "_make_request", lambda *_, **__: pytest.fail("a real request")
    )
    monkeypatch.setattr(_download, "time", SimpleNamespace(sleep=fake.waits.append))
    yf.set_tz_cache_location(str(tmp_path / "zones"))
    return fake


def bars(symbol="KO", **options):
    return prices(symbol, **PERIOD | options).prices[symbol]


def entries():
    return sorted(Path("cache").rglob("*.parquet"))


@pytest.mark.parametrize("zone", ["America/New_York", "Asia/Tokyo", "Pacific/Auckland"])
def test_prices_are_adjusted_on_local_dates_with_an_inclusive_end(yahoo, zone):
    yahoo.zone = zone
    got = bars(zone[:4].upper())  # yfinance remembers each symbol's zone.
    assert list(got.index) == list(pd.bdate_range(*PERIOD.values()))
    assert got.iloc[0].tolist() == [71, 72, 70.5, 71.5, 1000]
    assert yf.config.debug.hide_exceptions


def test_with_no_dates_the_whole_history_comes(yahoo):
    assert len(bars(start=None, end=None)) == len(yahoo.starts)
    assert len(bars("PEP", start=None, end="2020-06-29")) == len(yahoo.starts) - 1


def test_a_repeated_run_needs_no_network_and_refresh_does(yahoo):
    first, calls = bars(), yahoo.calls
    yahoo.factor = 0.25
    pd.testing.assert_frame_equal(bars(offline=True), first)
    pd.testing.assert_frame_equal(bars(start="2020-03-04"), first.iloc[2:])
    assert yahoo.calls == calls
    assert list(bars(refresh=True)["close"]) == list(bars()["close"]) == list(first["close"] / 2)


def test_downloads_are_never_spliced_and_old_answers_stay(yahoo):
    first = bars()
    yahoo.factor = 0.25
    assert set(np.diff(bars(end="2020-04-30")["close"])) == {0.25}
    pd.testing.assert_frame_equal(bars(), first)


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-30], lambda b: b[:200] + b"\xff" * 300 + b[500:]]
)
def test_a_damaged_entry_is_fetched_again(yahoo, damage):
    first, [path], calls = bars(), entries(), yahoo.calls
    path.write_bytes(damage(path.read_bytes()))
    pd.testing.assert_frame_equal(bars(), first)
    assert yahoo.calls > calls


def store_and_read(level):
    request = _cache.Request("KO", "1d", None, None)
    frame = pd.DataFrame({"close": level}, pd.bdate_range("2020", periods=500, name="date"))
    for _ in range(40):
        _cache.store(_cache.Download(request, "2021", frame))
        assert _cache.lookup(request).bars["close"].nunique() == 1
    return True


def test_two_processes_can_share_the_cache():
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        assert pool.map(store_and_read, [1.0, 2.0], 1) == [True, True]
    assert len([path for path in Path("cache").rglob("*") if path.is_file()]) == 1


@pytest.mark.parametrize(
    ("interval", "starts", "now", "last"),
    [
        ("1d", None, "2020-06-30 12:00", "2020-06-29"),
        ("1d", None, "2020-06-30 17:00", "2020-06-30"),
        (
            "1wk",
            pd.date_range("2020-05-04", "2020-06-29", freq="7D"),
            "2020-06-30 17:00",
            "2020-06-22",
        ),
        (
            "5m",
            pd.date_range("2020-06-30 09:30", periods=7, freq="5min"),
            "2020-06-30 10:02",
            "2020-06-30 13:55Z",
        ),
    ],
)
def test_an_unfinished_bar_is_left_out(yahoo, monkeypatch, interval, starts, now, last):
    yahoo.starts = yahoo.starts if starts is None else starts
    monkeypatch.setattr(
        _download, "now", lambda: pd.Timestamp(now, tz=yahoo.zone).tz_convert("UTC")
    )
    assert bars(interval=interval, end=None).index[-1] == pd.Timestamp(last)


def test_rate_limits_are_retried_with_back_off_and_then_reported(yahoo):
    yahoo.failures = [yf.exceptions.YFRateLimitError()] * 2
    assert len(bars()) == 10
    yahoo.failures, yahoo.waits[:] = [yf.exceptions.YFRateLimitError()] * 99, []
    with pytest.raises(NetworkError, match="rate limit"):
        bars("PEP")
    assert yahoo.waits == [2, 6, 18]


def test_each_failure_has_its_own_message(yahoo):
    with pytest.raises(InputError, match="does not know the symbol NOPE"):
        bars("NOPE")
    with pytest.raises(InputError, match="no 1d prices for KO from 2010-01-01 to 2010-12-31"):
        bars(start=2010, end=2010)
    reason = "No data found for this date range, symbol may be delisted"
    yahoo.failures = [yf.exceptions.YFPricesMissingError("KO", "", reason)]
    with pytest.raises(InputError, match="Change --start"):
        bars()
    yahoo.failures = [DNSError("no such host")] * 9
    result = cli("compare", "EWA", "EWC")
    assert result.exit_code == 2 and "No network" in result.stderr
    assert not entries()


def test_odd_symbols_work_and_stay_in_the_cache_folder(yahoo):
    steps, symbols = [], ["^GSPC", "EURUSD=X", "BRK-B", "BRK.B", "CON"]
    assert (
        list(prices(*symbols, progress=lambda *step: steps.append(step[1:]), **PERIOD).prices)
        == symbols
    )
    assert steps == [(n, 5) for n in range(1, 6)] and len(entries()) == 5
    for symbol in ("../../x", "a/b", "C:\\x"):
        with pytest.raises(InputError, match="not a Yahoo symbol"):
            bars(symbol)
        path = _cache._path(_cache.Request(symbol, "1d", None, None))
        assert path.resolve().parents[2] == Path("cache").resolve()
