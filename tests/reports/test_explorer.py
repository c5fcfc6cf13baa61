"""The report's page in Chromium, and the numbers that its script is given."""

import os
import shutil
from pathlib import Path

import backtrader as bt
import numpy as np
import pandas as pd
import pytest

from helpers import SHORT, make_pair
from kalmanbt.reports._extremes import extreme_indices
from kalmanbt.reports.explorer import _cells, _payload
from kalmanbt.reports.render._html import page as page_of
from kalmanbt.runners import compare, portfolio, run, scan, sweep, trend, walkforward

pytestmark = pytest.mark.slow

PAIR = make_pair()
HOSTILE = ["</script><script>alert(1)</script>", "<b>%{y}<!--"]
GRID = {"alpha": [1e-5, 1e-4, 1e-3], "threshold": [0.5, 1, 1.5, 2]}
QUICK = {"evidence": "off", **SHORT}
PHONE = {"viewport": {"width": 375, "height": 700}, "is_mobile": True, "has_touch": True}


class Dips(bt.Strategy):
    def next(self):
        for feed in self.datas:
            self.order_target_size(feed, 5 * (feed.close[0] < feed.close[-1] and len(self) > 1))


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update"]
        yield playwright.chromium.launch(executable_path=path, args=quiet)


@pytest.fixture
def opened(browser):
    """Opens a report or a file. Any message, dialog or outside request fails the test."""
    events, pages = [], []

    def open_page(shown, ready=True, **settings):
        if not isinstance(shown, Path):
            text, shown = page_of(shown, dict.fromkeys(shown.charts, b"")), Path("page.html")
            shown.write_text(text, "utf-8")
        usual = {"viewport": {"width": 1000, "height": 1100}, "timezone_id": "Asia/Tokyo"}
        pages.append(page := browser.new_page(**usual | settings))
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda happened: events.append(happened))
        page.on("request", lambda r: r.url.startswith(("file:", "data:")) or events.append(r.url))
        page.goto(shown.resolve().as_uri())
        if ready:
            page.wait_for_selector("body[data-ready]")
        return page

    yield open_page
    for page in pages:
        page.close()
    assert not events


def plotted(page, what):
    return page.locator(".plot").evaluate(f"plot => {what}")


def dates_on_show(page):
    return [pd.Timestamp(end) for end in plotted(page, "plot.layout.xaxis.range")]


def point_at(page, across, down, selector=".plot"):
    page.locator(selector).scroll_into_view_if_needed()
    box = page.locator(selector).bounding_box()
    page.mouse.move(box["x"] + across * box["width"], box["y"] + down * box["height"], steps=3)
    page.wait_for_timeout(150)


def readout(page):
    """The date, and each method's figures."""
    rows = [row.split("\t") for row in page.locator(".readout tr").all_inner_texts()]
    table = {row[0].strip(): dict(zip(rows[0][1:], row[1:], strict=True)) for row in rows[1:]}
    return page.locator(".prices b").inner_text(), table


def figure(text):
    return float(text.replace(",", "").rstrip("%")) / (100 if "%" in text else 1)


def worst_trade(page):
    page.get_by_role("button", name="Profit").click()
    page.locator(".trades tbody tr").first.click()


def test_zoom_hover_switches_and_the_click_on_a_trade(opened):
    report = compare(PAIR, cost_bps=3, exit_z=0.2, **QUICK)
    page, first = opened(report), report.results[0]
    whole = dates_on_show(page)
    assert whole == list(first.equity.index[[0, -1]])
    levels = plotted(page, "plot.data.filter(t => t.line?.dash).map(t => t.y[0])")
    assert set(levels) == {-1, 1, -0.2, 0.2}

    point_at(page, 0.4, 0.9)
    date, table = readout(page)
    assert whole[0] < pd.Timestamp(date) < whole[1]
    for result in report.results:
        bar, curve = result.bars.loc[date], result.equity[:date]
        expected = [bar.hedge_ratio, bar.spread, bar.zscore, bar.signal, bar.equity]
        *shown, fall = (figure(cell.partition(" ±")[0]) for cell in table[result.method].values())
        assert shown == pytest.approx(expected, rel=1e-4)
        assert fall == pytest.approx(bar.equity / curve.max() - 1, abs=6e-5)

    page.mouse.down()
    point_at(page, 0.5, 0.9)
    page.mouse.up()
    page.wait_for_timeout(200)
    start, end = dates_on_show(page)
    assert abs(start - pd.Timestamp(date)).days < 4 and end - start < (whole[1] - whole[0]) / 7
    low, high = plotted(page, "plot.layout.yaxis.range")
    closes = PAIR["Y"][start:end]
    assert low < closes.min() < closes.max() < high and high - low < np.ptp(PAIR["Y"])
    page.get_by_role("button", name="All dates").click()
    assert dates_on_show(page) == whole

    for result in report.results[1:]:
        page.get_by_label(result.method, exact=True).uncheck()
    assert set(plotted(page, "plot.data.filter(t => t.visible).map(t => t.meta)")) == {
        None,
        first.method,
    }
    assert page.locator(".trades tbody tr").count() == len(first.trades)
    worst_trade(page)
    worst = first.trades.loc[first.trades["profit"].idxmin()]
    start, end = dates_on_show(page)
    assert pd.isna(worst["exit"]) and start < worst["entry"] < whole[1] <= end
    assert readout(page)[0] == f"{worst['entry']:%Y-%m-%d}"
    cells = page.locator(".trades [aria-selected=true] td").all_inner_texts()
    assert figure(cells[5]) == pytest.approx(worst["profit"], abs=0.5)
    page.locator(".trades tbody tr").last.click()
    best, (start, end) = first.trades.loc[first.trades["profit"].idxmax()], dates_on_show(page)
    assert start < best["entry"] <= best["exit"] < end and (end - start).days < 150


def test_a_portfolios_sleeves_can_be_picked_and_sum_to_the_account(opened):
    prices = PAIR.join(make_pair(3).set_axis(["A", "B"], axis=1))
    prices.iloc[200:203, 2] = np.nan
    options = {"methods": "kalman", "cost_bps": 4, "borrow_bps": 90, "fill": "next-close", **QUICK}
    report = portfolio(data=prices, trade=["Y,X", "A,B", "X"], **options)
    [result], page = report.results, opened(report)
    profits = pd.DataFrame({name: own["profit"] for name, own in result.sleeves.items()})
    total = profits.ffill().fillna(0).sum(axis=1)
    assert total.to_numpy() == pytest.approx((result.equity - 100_000)[total.index], abs=1e-6)
    alone = (
        compare(PAIR, **options)
        .results[0]
        .bars[["hedge_ratio", "spread", "zscore", "signal"]]
        .iloc[60:]
    )
    pd.testing.assert_frame_equal(result.sleeves["Y/X"][alone.columns], alone, check_freq=False)

    worst_trade(page)
    worst = result.trades.loc[result.trades["profit"].idxmin()]
    assert page.locator(".picker").input_value() == worst["symbols"]
    assert readout(page)[0] == f"{worst['entry']:%Y-%m-%d}"
    page.locator(".picker").select_option("X")
    shown = readout(page)[1]["kalman"]
    assert [figure(shown[name]) for name in ("Estimate", "Profit")] == pytest.approx(
        result.sleeves["X"][["estimate", "profit"]].iloc[-1], rel=1e-2
    )


@pytest.mark.long
def test_a_heatmap_tells_each_cells_best_run(opened):
    report = sweep(PAIR, grid=GRID | {"exit_z": [0, 0.3]}, **QUICK)
    page, runs = opened(report), report.tables["runs"]
    for across, down in ((0.2, 0.1), (0.7, 0.6)):
        point_at(page, across, down, "#chart-surface-1 .surface")
        told = dict(map(str.split, page.locator(".hovertext tspan.line").all_text_contents()))
        cell = runs[
            (runs["alpha"] == float(told["alpha"]))
            & (runs["threshold"] == float(told["threshold"]))
        ]
        best = cell.loc[cell["sharpe"].idxmax()]
        assert [figure(told[name]) for name in ("exit_z", "Sharpe", "Return", "Trades")] == (
            pytest.approx(list(best[["exit_z", "sharpe", "total_return", "trades"]]), abs=0.005)
        )
    assert (told["alpha"], told["threshold"]) == ("0.001", "1")


@pytest.mark.long
def test_a_long_history_is_thinned_and_keeps_its_extremes(opened, monkeypatch):
    monkeypatch.setattr(_payload, "_MAX_BARS", 600)
    monkeypatch.setattr(_payload, "_MIN_LIMIT", 20)
    monkeypatch.setattr(_payload, "_MAX_TRADES", 20)
    prices = make_pair(bars=3000)
    prices.index = pd.date_range("2021-03-01", periods=3000, freq="min", tz="Europe/Paris")
    report = compare(prices, methods="kalman", **QUICK)
    page, [result] = opened(report), report.results
    lines = plotted(page, "plot.data.filter(t => t.hovertemplate).map(t => t.y)")
    bars = result.bars.iloc[60:]
    wanted = [
        *prices.iloc[60:].T.to_numpy(),
        *bars[["hedge_ratio", "spread", "zscore", "signal", "equity"]].T.values,
    ]
    for drawn, every in zip(lines, wanted, strict=False):
        assert len(drawn) < 700
        assert [min(drawn), max(drawn)] == pytest.approx([every.min(), every.max()], rel=1e-6)
    note = page.locator("#explorer .note").inner_text()
    assert "of 2,940 bars are drawn" in note and "the 20 with the largest" in note
    worst_trade(page)
    entry = result.trades["entry"][result.trades["profit"].idxmin()]
    assert readout(page)[0] == f"{entry.tz_convert('UTC'):%Y-%m-%d %H:%M}"


def test_thinned_trades_include_those_from_when_the_account_was_small():
    trades = pd.DataFrame({"profit": [-5, 1, 20, -900], "return": [-0.5, 0.01, 0.02, -0.03]})
    assert _payload._largest_trades(trades, 2)["profit"].tolist() == [-5, -900]


@pytest.mark.parametrize("count", [999, 1000, 1001, 5003])
def test_thinning_keeps_every_series_high_and_low_even_at_the_end(count):
    series = np.random.default_rng(count).uniform(5, 6, (3, count))
    series[0, -2], series[1, -3], series[2, : count // 2] = 9, 1, np.nan
    kept = extreme_indices(series, 120)
    assert len(kept) <= 122 and kept[0] == 0 and kept[-1] == count - 1
    for extreme in (np.nanmin, np.nanmax):
        assert (extreme(series[:, kept], axis=1) == extreme(series, axis=1)).all()


def test_a_huge_surface_keeps_its_best_and_worst_cells():
    values = np.random.default_rng(0).normal(size=(900, 700))
    kept = values[np.ix_(*_cells._thin_axes(values))]
    assert kept.size < 42_000 and (kept.min(), kept.max()) == (values.min(), values.max())


@pytest.mark.long
def test_users_text_stays_text_and_every_kind_of_page_fits_a_phone(opened):
    named = PAIR.set_axis(HOSTILE, axis=1)
    many = pd.concat([make_pair(n, 120).add_suffix(f"/{n}") for n in range(5)], axis=1)
    for report in (
        trend(named.iloc[:, 0], evidence="off"),
        sweep(named, grid={"threshold": [0.5, 1, 2]}, **QUICK),
        walkforward(named, grid=GRID, lookback=60, **QUICK),
        scan(named, z_window=20, evidence="off"),
        compare(named, methods="ls", threshold=99, **QUICK),
        run(Dips, data=many, evidence="off"),
    ):
        page = opened(report, **PHONE)
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
        assert page.locator(".verdict .lead").first.bounding_box()["y"] < 400
        assert page.locator("script").count() == 4
        if report.command == "run":
            assert page.locator(".picker option").all_inner_texts() == ["The account", *many]
        else:
            assert HOSTILE[0] in page.locator(".prices").inner_text()
        if len(report.results[0].symbols) == 2:
            assert HOSTILE[1] in page.locator(".plot .annotation-text").first.text_content()
        if report.command == "walkforward":
            assert "Score" in readout(page)[1]["walk-forward"]
    before = dates_on_show(page)
    page.get_by_label("Zoom in").tap()
    assert before[0] < dates_on_show(page)[0]


@pytest.mark.long
def test_saved_pages_with_evidence_load_their_pictures_and_lead_with_the_verdict(opened):
    named = PAIR.set_axis(["<script>alert(1)</script>", "X"], axis=1)
    for report in (
        compare(named, simulations=19, **SHORT),
        trend(named.iloc[:, 0], simulations=19),
        sweep(named, grid=GRID, **SHORT),
        walkforward(named, grid=GRID, lookback=60, **SHORT),
        scan(named, z_window=20),
    ):
        page = opened(report.save(report.command), **PHONE)
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
        pictures = len(report.charts) - page.locator(".surface").count()
        assert (
            page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * pictures
        )
        assert page.locator(".verdict .lead").first.bounding_box()["y"] < 350
        assert page.locator("script").count() == 4


def test_the_default_page_is_small_and_reads_without_javascript(opened):
    report = compare(simulations=19)
    path = report.save("out")
    assert os.path.getsize(path) < 8e6
    page = opened(path, ready=False, java_script_enabled=False, **PHONE)
    assert not page.locator("#explorer").is_visible()
    widths = page.evaluate("[...document.images].map(i => i.naturalWidth && i.width)")
    assert len(widths) == len(report.charts) and 300 < min(widths) <= max(widths) <= 375
    assert page.locator("nav a").all_inner_texts() == page.locator("h2").all_inner_texts()
    page.locator("nav a").last.click()
    assert 0 <= round(page.locator("h2").last.bounding_box()["y"]) < 700


@pytest.mark.long
def test_it_works_inside_a_notebooks_frame(opened):
    Path("notebook.html").write_text(compare(PAIR, methods="ls", **QUICK)._repr_html_(), "utf-8")
    frame = opened(Path("notebook.html"), ready=False).frames[1]
    frame.wait_for_selector("body[data-ready]")
    whole = dates_on_show(frame)
    frame.get_by_role("link", name="Explore").click()
    worst_trade(frame)
    assert whole != dates_on_show(frame) and frame.url.startswith("about:srcdoc")


@pytest.mark.parametrize("runner", ["compare", "portfolio"])
@pytest.mark.long_after(1)
def test_the_hedge_ratio_has_a_roomy_pane_with_a_band_where_there_is_a_variance(opened, runner):
    options = QUICK | {"methods": "rolling-ls,kalman,kalman-auto", "train": 70, "data": PAIR}
    report = compare(**options) if runner == "compare" else portfolio(trade="Y,X", **options)
    page = opened(report)
    if runner == "portfolio":
        page.select_option(".picker", "Y/X")
    titles = plotted(page, "plot.layout.annotations.map((each) => each.text)")
    assert "Hedge ratio, with the filter's 95" in titles[1]
    assert any("reverting" in title for title in titles)
    low, high = plotted(page, "plot.layout.yaxis2.domain")
    assert (high - low) * plotted(page, "plot.clientHeight") > 180
    bands = plotted(page, "plot.data.filter((t) => t.fill).map((t) => [t.meta, t.yaxis, t.y[0]])")
    assert [band[:2] for band in bands] == [["kalman", "y2"], ["kalman-auto", "y2"]]
    for result, (*_, top) in zip(report.results[1:], bands, strict=True):
        first = result.sleeves.get("Y/X", result.bars[70:]).iloc[0]
        assert top == pytest.approx(first["hedge_ratio"] + 1.96 * first["hedge_ratio_sd"], rel=1e-6)
