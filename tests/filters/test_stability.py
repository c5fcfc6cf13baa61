"""Ten million bars, and ten thousand equal prices followed by a jump."""

import numpy as np
import pytest
from scipy.signal import lfilter

from helpers import HEDGES, KALMAN_HEDGES, KALMAN_TRENDS
from kalmanbt.filters import KalmanFilter
from kalmanbt.filters._method import resolve_method
from kalmanbt.rules._zscore import ScoreStream

pytestmark = pytest.mark.long

CHUNK = 1_000_000


def stretches(chunks=10):
    """Log prices of two legs, in pieces. The last piece follows the flat stretch and the jump."""
    rng = np.random.default_rng(0)
    x = 4 + lfilter([1], [1, -0.9999], rng.normal(0, 0.005, CHUNK))
    y = 0.5 + 0.8 * x + rng.normal(0, 0.01, CHUNK)
    for number in range(chunks):  # There and back, so that the pieces join.
        yield (y[::-1].copy(), x[::-1].copy()) if number % 2 else (y, x)
    yield np.full(10_000, y[0]), np.full(10_000, x[0])
    yield y[:5000] + 0.5, x[:5000].copy()


def least_eigenvalue(state):
    size = 3 if hasattr(state, "p22") else 2
    P = np.array(
        [[getattr(state, f"p{min(i, j)}{max(i, j)}") for j in range(size)] for i in range(size)]
    )
    return np.linalg.eigvalsh(P).min() / np.abs(P).max()


@pytest.mark.parametrize("name", HEDGES)
def test_hedge_filters_stay_sound(name):
    method, (y, x) = resolve_method(name, hedged=True), next(stretches())
    stream = method.start(np.array([y, x])[:, :504])
    for y, x in stretches():
        out = stream.run(np.array([y, x]))
        has_band = name in KALMAN_HEDGES  # The last row is the ratio's deviation.
        assert np.isfinite(out if has_band else out[:-1]).all() and out[3].min() > 0
        assert (
            not hasattr(getattr(stream, "state", None), "p00")
            or least_eigenvalue(stream.state) > -1e-12
        )
    if name == "rolling-ls":
        assert out[1, -1] == pytest.approx(np.polyfit(x[-505:-1], y[-505:-1], 1)[0], abs=1e-9)


@pytest.mark.parametrize("name", KALMAN_TRENDS)
def test_trend_filters_stay_sound_and_in_scale(name):
    stream = resolve_method(name, hedged=False).start(np.empty((1, 0)))
    for y, _ in stretches():
        price = np.exp(y)
        estimate, gain, q, r, _, _ = stream.run(price[np.newaxis])
        assert np.isfinite(estimate).all() and gain.min() > 0 and gain.max() < 1
        for variance in (q, r):
            assert (variance / price**2).min() > 1e-20 and (variance / price**2).max() < 1
        assert not hasattr(stream.state, "p00") or least_eigenvalue(stream.state) > 0
    assert estimate[-1] == pytest.approx(price[-1], rel=0.05)


def test_the_general_filter_stays_sound():
    model, start = {"F": [[1, 1], [0, 1]], "G": [0.5, 1], "H": [1, 0], "Q": 1e-8, "R": 1e-4}, {}
    for y, _ in stretches():
        run = KalmanFilter(**model, **start).filter(np.r_[y, np.nan])
        start, P = {"x0": run.prior[-1], "P0": run.prior_covariance[-1]}, run.posterior_covariance
        assert np.isfinite(run.posterior).all()
        assert (P[:, 0, 0] > 0).all() and (P[:, 0, 0] * P[:, 1, 1] >= P[:, 0, 1] ** 2).all()


def test_the_z_score_does_not_drift():
    stream = ScoreStream(126)
    for y, _ in stretches():
        z = stream.run(y)
        window = y[-126:]
        flat = np.ptp(window) == 0
        assert z[-1] == pytest.approx(
            0 if flat else (y[-1] - window.mean()) / window.std(ddof=1), abs=1e-10
        )
        assert not flat or not z[126:].any()
