import numpy as np
import pytest
from filterpy.kalman import KalmanFilter as FilterPy
from statsmodels.regression.rolling import RollingOLS
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter as StateSpace

from helpers import HEDGES, KALMAN_HEDGES, make_pair, pair_run
from kalmanbt import InputError
from kalmanbt.filters import _likelihood, estimate_hedge
from kalmanbt.filters._method import resolve_method

T = 100


def textbook(method, y, x):
    """The model's matrices, written out from its table."""
    gamma, mu = np.polyfit(x[:T], y[:T], 1)
    ve = np.var(y[:T] - mu - gamma * x[:T], ddof=1)
    vg, one = ve / np.var(x[:T], ddof=1), np.ones(len(x))
    if method == "kalman":
        return [mu, gamma], [one, x], np.eye(2), [ve / T, vg / T], [1e-5 * ve, 1e-5 * vg], ve
    if method == "kalman-momentum":
        F = np.array([[1.0, 0, 0], [0, 1, 1], [0, 0, 1]])
        return (
            [mu, gamma, 0],
            [one, x, 0 * one],
            F,
            np.array([ve, vg, vg]) / T,
            1e-6 * np.array([ve, vg, vg]),
            ve,
        )
    F, Q = np.diag([1, 1, 0.9]), [1e-5 * ve, 1e-5 * vg, 0.19 * ve]
    return [mu, gamma, 0], [one, x, one], F, [ve / T, vg / T, ve], Q, 0.0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", KALMAN_HEDGES)
def test_states_agree_with_statsmodels(method, seed):
    pair = make_pair(seed, 1500)
    y, x = np.log(pair.to_numpy().T).copy()
    x0, H, F, P, Q, R = textbook(method, y, x)
    model = StateSpace(1, len(x0), tolerance=0)
    model.bind(y.copy())
    model["design"], model["obs_cov"] = np.array(H)[np.newaxis], [[R]]
    model["transition"], model["selection"], model["state_cov"] = F, np.eye(len(x0)), np.diag(Q)
    model.initialize_known(np.array(x0, float), np.diag(P))
    theirs, ours = model.filter(), estimate_hedge(pair.Y, pair.X, method=method, train=T)
    np.testing.assert_allclose(
        ours[["mean", "hedge_ratio"]].T, theirs.predicted_state[:2, :-1], rtol=0, atol=1e-9
    )
    np.testing.assert_allclose(ours["variance"], theirs.forecasts_error_cov[0, 0], rtol=1e-8)


def test_states_agree_with_filterpy():
    pair = make_pair()
    y, x = np.log(pair.to_numpy().T)
    x0, H, F, P, Q, R = textbook("kalman-momentum", y, x)
    peer, priors = FilterPy(3, 1), []
    peer.x, peer.F, peer.P, peer.Q = np.array(x0), F, np.diag(P), np.diag(Q)
    for z, h in zip(y, np.transpose(H), strict=True):
        priors.append(peer.x[1])
        peer.update(z, R, h[np.newaxis])
        peer.predict()
    ours = estimate_hedge(pair.Y, pair.X, method="kalman-momentum", train=T)
    np.testing.assert_allclose(ours["hedge_ratio"], priors, atol=1e-9, rtol=0)


def test_least_squares_agree_with_statsmodels():
    pair = make_pair(1, 777)
    y, x = np.log(pair.to_numpy().T)
    theirs = RollingOLS(y, np.c_[np.ones(len(x)), x], T).fit().params
    rolling, fixed = (
        estimate_hedge(pair.Y, pair.X, method=m, train=T).to_numpy()[:, :2]
        for m in ("rolling-ls", "ls")
    )
    np.testing.assert_allclose(rolling[T:], theirs[T - 1 : -1], atol=1e-8)
    np.testing.assert_allclose(rolling[:T], fixed[:T], atol=1e-12)
    np.testing.assert_allclose(fixed, np.tile(theirs[T - 1], (len(x), 1)), atol=1e-9)


def simulate_model(seed, bars, r, q_mu, q_gamma):
    rng = np.random.default_rng(seed)
    x = rng.normal(0, 1, bars)
    mu, gamma = rng.normal(0, np.sqrt([[q_mu], [q_gamma]]), (2, bars)).cumsum(axis=1)
    return mu + (1 + gamma) * x + rng.normal(0, np.sqrt(r), bars), x


@pytest.mark.parametrize("seed", range(3))
def test_maximum_likelihood_recovers_known_variances(seed):
    truth = {"r": 1e-3, "q_mu": 4e-5, "q_gamma": 1e-5}
    y, x = simulate_model(seed, 20_000, **truth)
    found = (
        resolve_method("kalman", hedged=True)
        .bound({"fit": "mle"})
        .start(np.array([y, x]))
        .fitted.values
    )
    assert found["converged"]
    assert {name: found[name] for name in truth} == pytest.approx(truth, rel=0.15)


@pytest.mark.parametrize("fit", ["ls", "mle"])
def test_rho_is_estimated(fit):
    result = pair_run(make_pair(2, 3100, 0.7), "kalman-partial", train=3000, rho="auto", fit=fit)
    assert result.fitted["rho"] == pytest.approx(0.7, abs=0.04)


def test_a_failure_to_converge_is_reported(monkeypatch):
    monkeypatch.setattr(_likelihood, "_MAX_ITERATIONS", 1)
    result = pair_run(make_pair(), fit="mle")
    assert result.fitted["converged"] is False
    assert "did not converge" in result.notes[0]


@pytest.mark.parametrize("leg", ["Y", "X"])
@pytest.mark.parametrize("method", HEDGES)
def test_with_center_the_unit_of_price_changes_no_trade(method, leg):
    pair = make_pair(3)
    scaled = pair.assign(**{leg: pair[leg] * 1000})
    first, second = (pair_run(prices, method, center=True, alpha=1e-2) for prices in (pair, scaled))
    assert first.metrics["trades"] > 5
    assert first.bars["signal"].equals(second.bars["signal"])
    assert first.metrics["total_return"] == pytest.approx(second.metrics["total_return"], abs=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: (p.Y, -p.X), "above zero"),
        (lambda p: (p.Y, p.X.shift()), "finite"),
        (lambda p: (p.Y[1:], p.X[:-1]), "same dates"),
        (lambda p: (p.Y, 2 * p.Y), "exact copy"),
        (lambda p: (p.Y, 0 * p.X + 3), "constant"),
        (lambda p: (p.Y[:50], p.X[:50]), "needs 100"),
    ],
)
def test_unusable_series_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        estimate_hedge(*change(make_pair()), train=T)
