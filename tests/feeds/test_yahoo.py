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
from kalmanbt.feeds._frequency import infer_frequency
from kalmanbt.feeds._staleness import bars_behind
from kalmanbt.feeds.yahoo import _cache, _replies
from kalmanbt.runners import prices, signal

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

        self.currency, self.dividends, self.body, self.now = "USD", {}, None, None

    def get(self, url, params=None, *_, **__):
        self.calls += 1
        if self.failures:
            raise self.failures.pop()
        symbol = url.rsplit("/", 1)[1]
        if self.body:
            body = self.body
        elif self.refuses(params or {}):
            body = {"chart": {"result": None, "error": {"description": "Not within range."}}}
        elif symbol == "NOPE":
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

    def refuses(self, params):
        kept = {"1m": 30, "5m": 60, "1h": 730}.get(params.get("interval"))
        if not kept or self.now is None:
            return False
        too_long = kept == 30 and params["period2"] - params["period1"] > 8 * 86400
        return too_long or params["period1"] < self.now.timestamp() - kept * 86400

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

        today = self.now.tz_convert(self.zone).tz_localize(None) if self.now else self.starts[-1]
        meta = {
            "symbol": symbol,
            "currency": self.currency,
            "instrumentType": "EQUITY",
            "exchangeTimezoneName": self.zone,
            "priceHint": 2,
            "validRanges": ["1d", "max"],
            "currentTradingPeriod": dict.fromkeys(
                ("pre", "regular", "post"), session(min(self.starts[-1], today))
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
        if params["interval"] != "1d":
            del indicators["adjclose"]
        paid = {
            str(at): {"amount": amount, "date": at}
            for day, amount in self.dividends.items()
            for at in [int(pd.Timestamp(f"{day} 09:30", tz=self.zone).timestamp())]
        }
        chart = {"meta": meta, "timestamp": seconds[kept].tolist(), "indicators": indicators}
        return chart | ({"events": {"dividends": paid}} if paid else {})


@pytest.fixture
def yahoo(monkeypatch, tmp_path):
    fake = FakeYahoo()
    monkeypatch.delenv("KALMANBT_OFFLINE")
    monkeypatch.setattr(yf.data.YfData, "get", lambda _, *args, **kwargs: fake.get(*args, **kwargs))
    monkeypatch.setattr(
        yf.data.YfData, "_make_request", lambda *_, **__: pytest.fail("a real request")
    )
    monkeypatch.setattr(_replies, "time", SimpleNamespace(sleep=fake.waits.append))
    yf.set_tz_cache_location(str(tmp_path / "zones"))

    def set_clock(moment):
        fake.now = pd.Timestamp(moment, tz=fake.zone).tz_convert("UTC")
        for module in ("_download", "_history"):
            monkeypatch.setattr(f"kalmanbt.feeds.yahoo.{module}.utc_now", lambda: fake.now)

    fake.set_clock = set_clock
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


@pytest.mark.slow
@pytest.mark.long
def test_two_processes_can_share_the_cache():
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        assert pool.map(store_and_read, [1.0, 2.0], 1) == [True, True]
    assert len([path for path in Path("cache").rglob("*") if path.is_file()]) == 1


@pytest.mark.parametrize(
    ("interval", "starts", "now", "last"),
    [
        ("1d", None, "2020-06-30 12:00", "2020-06-29"),
        ("1d", None, "2020-06-30 17:00", "2020-06-30"),
        ("1wk", None, "2020-06-30 17:00", "2020-06-22"),
        ("1wk", None, "2020-06-27 12:00", "2020-06-22"),
        ("1wk", None, "2020-06-26 12:00", "2020-06-15"),
        ("1mo", None, "2020-06-30 17:00", "2020-06-01"),
        (
            "5m",
            pd.date_range("2020-06-30 09:30", periods=7, freq="5min"),
            "2020-06-30 10:02",
            "2020-06-30 13:55Z",
        ),
    ],
)
def test_an_unfinished_bar_is_left_out(yahoo, interval, starts, now, last):
    yahoo.starts = yahoo.starts if starts is None else starts
    yahoo.set_clock(now)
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


def trade_hourly(yahoo):
    hours = pd.to_timedelta(np.tile(np.arange(6) + 9.5, 43), unit="h")
    yahoo.starts = pd.bdate_range("2020-05-01", "2020-06-30").repeat(6) + hours


@pytest.mark.parametrize("seed", range(20))
def test_a_request_gives_the_same_bars_downloaded_or_cut_from_the_cache(yahoo, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    interval = ["1d", "1wk", "1mo", "1h", "1m"][seed % 5]
    yahoo.zone = ["America/New_York", "Australia/Sydney", "Pacific/Honolulu"][seed % 3]
    symbol, slow = yahoo.zone[:3].upper(), interval in ("1d", "1wk", "1mo")
    if not slow:
        trade_hourly(yahoo)
    yahoo.dividends = {"2020-06-10": 3.0, "2020-06-22": 2.0}
    yahoo.set_clock("2020-07-01 08:00")
    start = pd.Timestamp("2020-01-01" if slow else "2020-06-02") + pd.Timedelta(
        days=rng.integers(9)
    )
    end = start + pd.Timedelta(days=rng.integers(70, 160) if slow else rng.integers(3, 19))
    request = {"interval": interval, "start": start.date(), "end": end.date()}
    direct = bars(symbol, **request)
    monkeypatch.setenv("KALMANBT_CACHE_DIR", "another")
    bars(symbol, interval=interval, start=None, end=None)
    for fewer in range(6):  # Narrower cuts, made earlier, must not pass for the whole.
        later = {"start": "2020-05-01" if slow else "2020-06-24", "end": f"2020-06-{30 - fewer}"}
        bars(symbol, interval=interval, offline=True, **later)
    pd.testing.assert_frame_equal(bars(symbol, **request, offline=True), direct)
    if not slow:
        local = direct.index.tz_convert(yahoo.zone).tz_localize(None).normalize()
        assert list(local) == list(pd.bdate_range(start, end).repeat(6))


@pytest.mark.parametrize(("interval", "rule"), [("1wk", "W-MON"), ("1mo", "MS")])
def test_weeks_and_months_are_built_from_whole_periods_of_days(yahoo, interval, rule):
    daily = bars(start=None, end=None).resample(rule, closed="left", label="left")
    built = bars(interval=interval, start="2020-01-15", end="2020-05-06")
    assert built.index[0] > pd.Timestamp("2020-01-15") and built.index[-1].month == 4
    for field, how in {"open": "first", "high": "max", "close": "last", "volume": "sum"}.items():
        assert list(built[field]) == list(daily[field].agg(how)[built.index])


def test_weeks_cached_by_the_first_release_open_offline_with_a_warning(yahoo):
    weeks = pd.date_range("2020-03-02", periods=8, freq="7D", name="date")
    request = _cache.Request("KO", "1wk", None, None)
    _cache.store(_cache.Download(request, "2020-05-01", pd.DataFrame({"close": 7.0}, weeks)))
    report = prices("KO", interval="1wk", offline=True)
    assert list(report.prices["KO"].index) == list(weeks) and "wrongly" in report.notes[0]
    assert len(bars(interval="1wk", end="2020-03-17", offline=True)) == 2
    assert bars(interval="1wk")["close"].min() > 7


def test_intraday_prices_are_adjusted_for_dividends(yahoo):
    trade_hourly(yahoo)
    yahoo.dividends = {"2020-05-04": 21.0}
    yahoo.set_clock("2020-07-01")
    close = bars(interval="1h", start="2020-05-01", end="2020-05-04")["close"]
    np.testing.assert_allclose(close, np.arange(100, 112) * np.repeat([1 - 21 / 105, 1], 6))


def test_intraday_limits_count_back_from_now(yahoo):
    trade_hourly(yahoo)
    yahoo.set_clock("2020-07-01 12:00")
    assert str(bars(interval="1m", start=None, end="2020-06-20").index[0].date()) == "2020-06-02"
    assert "starts on 2020-06-02" in prices("KO", interval="1m", start="2020-05-15").notes[0]
    with pytest.raises(NetworkError, match="not in the cache"):
        bars(interval="1m", start="2020-05-28", end="2020-06-10", offline=True)
    with pytest.raises(InputError, match="keeps them for 30 days"):
        bars(interval="1m")


def test_refreshing_one_request_leaves_the_others_as_they_were(yahoo):
    def others():
        return pd.concat([bars(), bars(interval="1wk", start=None, end=None)])

    bars(start=None, end=None)
    before, yahoo.factor = others(), 0.25
    bars(start=None, end=None, refresh=True)
    pd.testing.assert_frame_equal(others(), before)


def test_signal_downloads_again_only_when_a_bar_is_due(yahoo):
    def date(**options):
        return signal("KO", **options).to_dict()["date"]

    yahoo.set_clock("2020-06-26 17:00")
    assert date() == "2020-06-26"
    calls = yahoo.calls
    yahoo.set_clock("2020-06-29 12:00")
    assert date() == "2020-06-26" and yahoo.calls == calls
    yahoo.set_clock("2020-06-29 17:00")
    assert (date(offline=True), date(), date(offline=True)) == ("2020-06-26", *["2020-06-29"] * 2)
    assert bars(start=None, end=None).index[-1] == pd.Timestamp("2020-06-26")
    yahoo.set_clock("2020-06-30 17:00")
    yahoo.failures = [DNSError("no such host")] * 9
    assert "could not be brought up to date" in " ".join(signal("KO").notes)


@pytest.mark.parametrize(
    ("index", "now", "behind"),
    [
        (pd.bdate_range(end="2020-06-26", periods=99), "2020-06-29 12:00", 0),
        (pd.bdate_range(end="2020-06-24", periods=99), "2020-06-28 12:00", 2),
        (pd.date_range(end="2020-06-26", periods=99), "2020-06-29 12:00", 2),
        (pd.date_range(end="2020-06-15", periods=99, freq="W-MON"), "2020-06-26 12:00", 0),
        (pd.date_range(end="2020-06-19", periods=99, freq="W-FRI"), "2020-06-27 12:00", 1),
        (pd.date_range(end="2020-05-01", periods=99, freq="MS"), "2020-06-29", 0),
        (
            pd.date_range("2020-06-25 14:00", periods=8, freq="h", tz="UTC").append(
                pd.date_range("2020-06-26 14:00", periods=2, freq="h", tz="UTC")
            ),
            "2020-06-28 12:00",
            6,
        ),
    ],
)
def test_staleness_is_counted_in_bars(index, now, behind):
    assert bars_behind(index, infer_frequency(index), pd.Timestamp(now, tz="UTC")) == behind


@pytest.mark.parametrize(
    "body",
    [
        {"chart": {"result": None, "error": {"description": "Internal Server Error"}}},
        {"finance": {"result": None, "error": {"description": "Invalid Crumb"}}},
    ],
)
def test_a_server_error_is_not_a_misspelt_symbol(yahoo, body):
    bars()
    yahoo.body = body
    for symbol in ("KO", "UNSEEN"):
        with pytest.raises(NetworkError, match="server error"):
            bars(symbol, refresh=True)


def test_pence_and_currency_closes_are_warned_of_from_the_cache_too(yahoo):
    yahoo.currency = "GBp"
    for _ in range(2):
        notes = " ".join(prices("AAA.L", "EURGBP=X", **PERIOD).notes)
        assert "AAA.L is quoted in pence" in notes and "about that day's open" in notes
