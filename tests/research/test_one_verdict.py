"""The same backtest gets the same verdict from any command."""

import numpy as np
import pytest

from helpers import EXAMPLES, SHORT, make_basket, make_pair, with_opens
from kalmanbt.runners import compare, portfolio, sweep, trend

FIGURES = ("total_return", "sharpe", "p_value", "given_p_value", "cost_bps")


def assert_same_verdict(first, *others):
    expected = first.to_dict()["edge"]
    assert expected["verdict"] != "untested"
    for edge in (report.to_dict()["edge"] for report in others):
        assert (edge["verdict"], edge["method"]) == (expected["verdict"], expected["method"])
        assert [edge[n] for n in FIGURES] == pytest.approx([expected[n] for n in FIGURES], rel=1e-8)


def late_second_leg():
    prices = make_pair(3, persistence=1.0)
    prices.iloc[:25, 1] = np.nan
    return prices


@pytest.mark.parametrize(
    ("prices", "options"),
    [
        (make_pair(1, persistence=0.97), {"methods": "rolling-ls,kalman"}),
        (with_opens(make_pair(2)), {"methods": "kalman", "fill": "next-open", "slippage_bps": 40}),
        (late_second_leg(), {"methods": "kalman", "stop_loss": 0.01, "cash_rate": 3, "seed": 4}),
        (make_basket(4, persistence=1.0), {"methods": "kalman", "trade_from": "2015-06-01"}),
        (make_pair(5, persistence=1.0), {"methods": EXAMPLES / "my_hedge.py", "vol_target": 0.05}),
    ],
)
@pytest.mark.long_after(2)
def test_a_pair_or_basket_has_one_verdict(prices, options):
    options = {"data": prices, "simulations": 49, **SHORT, **options}
    assert_same_verdict(
        compare(**options),
        portfolio(trade=[list(prices)], **options),
        sweep(grid="threshold=1", **options),
    )


@pytest.mark.long
def test_a_trend_has_one_verdict():
    options, methods = {"data": make_pair(6)[["Y"]], "simulations": 49}, "steady,moving-average"
    assert_same_verdict(
        trend(filter="steady", **options),
        portfolio(trade="Y", methods=methods, **options),
        sweep(grid="window=10", methods=methods, **options),
    )
