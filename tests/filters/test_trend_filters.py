import numpy as np
import pandas as pd
import pytest

from helpers import KALMAN_TRENDS, TRENDS, make_pair
from kalmanbt.filters import KalmanFilter, estimate_trend

PRICE = make_pair(5).Y


@pytest.mark.parametrize("g", [1, 0.5])
@pytest.mark.parametrize("ratio", [1e-3, 0.1, 1, 50])
def test_the_steady_gain_four_ways(ratio, g):
    ours = estimate_trend(PRICE, method="steady", q_over_r=ratio, g=g)
    signal_to_noise = g * g * ratio
    closed_form = (np.sqrt(signal_to_noise**2 + 4 * signal_to_noise) - signal_to_noise) / 2
    model = KalmanFilter(F=1, G=g, H=1, Q=ratio, R=1)
    limit = model.filter(np.zeros(3000)).prior_covariance[-1, 0, 0]
    assert [
        ours["gain"].iloc[-1],
        model.steady_state_gain()[0, 0],
        limit / (limit + 1),
    ] == pytest.approx([closed_form] * 3, rel=1e-9)
    np.testing.assert_allclose(
        ours["estimate"], PRICE.ewm(alpha=closed_form, adjust=False).mean(), rtol=1e-12
    )


def test_velocity_is_the_two_state_model():
    model = KalmanFilter(
        F=[[1, 1], [0, 1]], G=[0.5, 1], H=[1, 0], Q=0.01, R=1, x0=[PRICE.iloc[0], 0], P0=np.eye(2)
    )
    ours = estimate_trend(PRICE, method="velocity", q_over_r=0.01)
    np.testing.assert_allclose(ours["estimate"], model.filter(PRICE).posterior[:, 0], rtol=1e-12)
    assert ours["gain"].iloc[-1] == pytest.approx(model.steady_state_gain()[0, 0])


def test_velocity_has_no_lag_on_a_ramp_and_one_state_has():
    ramp = 100 + 0.5 * np.arange(500)
    lag = {m: ramp[-1] - estimate_trend(ramp, method=m)["estimate"].iloc[-1] for m in TRENDS}
    assert abs(lag["velocity"]) < 1e-9
    assert lag["steady"] > 1 and lag["adaptive"] > 0.01


def test_the_moving_average_is_pandas():
    ours = estimate_trend(PRICE, method="moving-average", window=7)["estimate"]
    np.testing.assert_allclose(ours, PRICE.rolling(7, min_periods=1).mean(), rtol=1e-12)


@pytest.mark.parametrize("unit", [1e-8, 1e-3, 1e3, 1e9, -1])
def test_the_adaptive_gain_has_no_unit(unit):
    price = pd.concat([PRICE, pd.Series([PRICE.iloc[-1]] * 30)])
    np.testing.assert_allclose(
        estimate_trend(price * unit)["gain"], estimate_trend(price)["gain"], rtol=1e-7
    )


@pytest.mark.parametrize("method", KALMAN_TRENDS)
def test_zero_and_negative_values_are_accepted(method):
    values = np.r_[0, 0, 0, 5, -37.6, 0, 3, np.zeros(5000), 8, 9, [9] * 300]
    out = estimate_trend(values, method=method)
    assert np.isfinite(out[["estimate", "gain", "q", "r"]]).all(axis=None)
    assert out["estimate"].iloc[-1] == pytest.approx(9)
