"""Against an independent implementation of the methods, on real prices."""

import pytest

from helpers import SHARED, cli, cli_json, needs_shared, shared_cases
from kalmanbt import InputError
from kalmanbt.runners import compare, reproduce, trend

pytestmark = pytest.mark.slow

PRICES = SHARED / "prices"
FIGURES = ("total_return", "max_drawdown", "sharpe", "trades")


@needs_shared
@pytest.mark.parametrize("row", shared_cases("prices/expected.json", "pairs"))
def test_pairs_match_the_reference(row):
    options = {key: row[key] for key in ("start", "end", "cost_bps", "fill")}
    report = compare(
        *row["symbols"], data=PRICES / row["file"], methods=row["method"], evidence="off", **options
    )
    [result] = report.results
    for name in (*FIGURES, "spread_return"):
        assert result.metrics[name] == pytest.approx(row[name], abs=1e-6)
    ratios = result.bars["hedge_ratio"].iloc[result.first_bar :]
    assert [ratios.min(), ratios.max()] == pytest.approx(row["hedge_range"], abs=1e-6)


@needs_shared
@pytest.mark.parametrize("row", shared_cases("prices/expected.json", "trend"))
def test_trends_match_the_reference(row):
    result = trend(row["symbol"], data=PRICES / row["file"], evidence="off").results[0]
    for name in FIGURES:
        assert result.metrics[name] == pytest.approx(row[name], abs=1e-6)
    last = result.bars.iloc[-1]
    assert [last["estimate"], last["gain"]] == pytest.approx(
        [row["last_estimate"], row["last_gain"]], abs=1e-6
    )


@needs_shared
@pytest.mark.parametrize("group", ["chan", "baskets"])
def test_chans_filter_and_baskets_match_the_reference(group):
    for row in shared_cases("prices/expected_books.json", group):
        words = [PRICES / w if w.endswith(".csv") else w for w in row["command"].split()]
        [run] = cli_json(*words, "--evidence", "off")["runs"]
        assert [run[name] for name in FIGURES] == pytest.approx([row[n] for n in FIGURES], abs=1e-6)


@needs_shared
@pytest.mark.long
def test_other_prices_than_chans_are_said_not_to_be_his():
    assert "not his prices" in " ".join(str(reproduce(data=PRICES / "book_pairs.csv")).split())


def test_the_bundled_pair():
    runs = cli_json("compare")["runs"]
    assert [run["method"] for run in runs] == ["rolling-ls", "kalman", "kalman-momentum"]
    assert [run["total_return"] for run in runs] == pytest.approx(
        [0.092828, 0.135642, -0.028456], abs=1e-6
    )
    assert [run["spread_return"] for run in runs] == pytest.approx(
        [0.257239, 1.539967, 2.294147], abs=1e-6
    )
    assert runs[1]["params"].items() >= {"alpha": 1e-5, "threshold": 1.0, "z_window": 126}.items()


@pytest.mark.parametrize(
    ("period", "earned", "trades"),
    [({"start": 2020, "end": 2020}, 0.290344, 46), ({}, -0.392139, 587)],
)
def test_the_bundled_index(period, earned, trades):
    report = trend(evidence="off", **period)
    assert list(report.summary["method"]) == ["adaptive", "moving-average", "buy-and-hold"]
    assert report.summary.loc[0, "total_return"] == pytest.approx(earned, abs=1e-6)
    assert report.summary.loc[0, "trades"] == trades


@needs_shared
def test_a_negative_price_is_refused_with_its_date():
    with pytest.raises(InputError, match="WTI .* 2020-04-20"):
        trend("WTI", data=PRICES / "trend_2020.csv")


@needs_shared
def test_symbols_keep_their_own_calendars():
    report = trend("SP500", "EURUSD", data=PRICES / "trend_2020.csv", evidence="off")
    assert [len(result.bars) for result in report.results[::3]] == [253, 250]


@needs_shared
@pytest.mark.parametrize(
    ("pair", "start", "cointegrated"), [(("EWA", "EWC"), 2016, True), (("KO", "PEP"), 2017, False)]
)
def test_the_books_cointegration_findings(pair, start, cointegrated):
    report = compare(*pair, data=PRICES / "universe.csv.gz", start=start, end=2019, evidence="off")
    p_value = report.to_dict()["cointegration"]["all"]["p_value"]
    assert p_value < 0.01 if cointegrated else p_value > 0.05


@needs_shared
@pytest.mark.long
def test_reproduce_sets_the_book_beside_ours():
    report = reproduce(data=[PRICES / f"{n}.csv" for n in ("book_pairs", "trend_2020", "chan")])
    book = report.summary[report.summary["experiment"] == "EWA/EWC"]
    assert list(book["book"][:3]) == ["0.6", "2.0", "3.2"]
    assert list(book["method"][3:]) == ["kalman-auto"]
    assert list(book["spread_return"][:3].round(2)) == [0.63, 2.05, 3.15]
    assert report.summary["experiment"].nunique() == 9
    lines = [line.split() for line in str(report).splitlines()]
    assert ["published", "26.23%", "2.361"] in lines
    assert ["kalman-chan", "26.23%", "2.361", "+300.0%", "-10.4%"] in lines
    assert "+130.9%" in str(report) and "+25.5%" in str(report)
    assert "not his prices" not in str(report)
    assert "stand in" in str(report)


@pytest.mark.long
def test_reproduce_offline_uses_the_sample_and_says_how_to_get_the_rest(tmp_path):
    result = cli("reproduce")
    assert result.exit_code == 0
    assert "KO/PEP" in result.stdout and "-39.2%" in result.stdout
    assert "EWA/EWC" in result.stderr and "--data" in result.stderr
    tables = {path.name for path in (tmp_path / "results").glob("*.csv")}
    assert tables == {"summary.csv"}
    assert (tmp_path / "results" / "steady-state-gain.png").exists()
