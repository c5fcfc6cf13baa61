import backtrader as bt
import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from helpers import cerebro_for, make_pair
from kalmanbt import InputError
from kalmanbt.analytics import smooth
from kalmanbt.filters import KalmanFilter

BARS = 60


def random_model(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 5), rng.integers(1, 4)
    noises = rng.integers(1, n + 1)

    def matrix(rows, columns):
        return rng.normal(size=(BARS, rows, columns) if rng.random() < 0.5 else (rows, columns))

    def covariance(size):
        root = matrix(size, size)
        return root @ root.swapaxes(-1, -2) + 0.1 * np.eye(size)

    model = {
        "F": 0.5 * matrix(n, n),
        "G": matrix(n, noises),
        "H": matrix(m, n),
        "Q": covariance(noises),
        "R": covariance(m),
    }
    z = np.where(rng.random((BARS, m)) < 0.25, np.nan, rng.normal(size=(BARS, m)))
    return model | {"x0": rng.normal(size=n), "P0": 2 * np.eye(n)}, z


@pytest.mark.parametrize("seed", range(20))
def test_filter_smoother_and_likelihood_agree_with_statsmodels(seed):
    model, z = random_model(seed)
    peer = KalmanSmoother(z.shape[1], len(model["x0"]), model["Q"].shape[-1], tolerance=0)
    peer.bind(z.copy())
    names = {"F": "transition", "G": "selection", "H": "design", "Q": "state_cov", "R": "obs_cov"}
    for ours, theirs in names.items():
        peer[theirs] = np.moveaxis(model[ours], 0, -1) if model[ours].ndim == 3 else model[ours]
    peer.initialize_known(model["x0"], model["P0"])
    expected, ours = peer.smooth(), KalmanFilter(**model)
    run, (states, covariances) = ours.filter(z), smooth(ours, z)
    for got, wanted in (
        (run.prior, expected.predicted_state[:, :-1]),
        (run.posterior, expected.filtered_state),
        (run.posterior_covariance, expected.filtered_state_cov),
        (states, expected.smoothed_state),
        (covariances, expected.smoothed_state_cov),
    ):
        np.testing.assert_allclose(got, np.moveaxis(wanted, -1, 0), atol=1e-8)
    assert run.log_likelihood == pytest.approx(expected.llf, abs=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_one_step_at_a_time_equals_the_series(seed):
    model, z = random_model(seed)
    ours = KalmanFilter(**model)
    run = ours.filter(z)
    for observation, posterior in zip(z, run.posterior, strict=True):
        np.testing.assert_array_equal(ours.update(observation), posterior)
        ours.predict()
    assert ours.log_likelihood == pytest.approx(run.log_likelihood)


def test_the_steady_gain_is_the_limit_of_the_running_filter():
    H, R = np.array([[1.0, 0, 0], [0, 1, 1]]), np.diag([1.0, 3])
    model = KalmanFilter(F=[[1, 1, 0], [0, 0.9, 0], [0, 0, 0.5]], H=H, Q=0.1 * np.eye(3), R=R)
    P = model.filter(np.zeros((500, 2))).prior_covariance[-1]
    np.testing.assert_allclose(
        model.steady_state_gain(), P @ H.T @ np.linalg.inv(H @ P @ H.T + R), atol=1e-10
    )


GOOD = {"F": np.eye(2), "H": [1, 0], "Q": np.eye(2), "R": 1}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"F": np.ones((3, 2))}, "F must have shape"),
        ({"H": [1, 0, 0]}, r"H must have shape \(1, 2\)"),
        ({"Q": 1}, "Q must have shape"),
        ({"Q": [[1, 2], [0, 1]]}, "symmetric"),
        ({"R": -1}, "semi-definite"),
        ({"x0": [1]}, "x0"),
        ({"R": np.nan}, "finite"),
        ({"R": np.ones((4, 1, 1))}, "R has 4 times, but z has 3"),
        ({"H": np.eye(2), "R": np.eye(2)}, "z must have 2"),
        ({"R": 0, "P0": np.zeros((2, 2))}, "singular"),
    ],
)
def test_bad_models_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        KalmanFilter(**GOOD | change).filter([1, 2, 3])


def test_an_unobserved_random_walk_has_no_steady_state():
    with pytest.raises(InputError, match="no steady state"):
        KalmanFilter(**GOOD).steady_state_gain()


def test_a_strategy_cannot_reach_the_smoother():
    class Peeker(bt.Strategy):
        def __init__(self):
            smooth(KalmanFilter(**GOOD), self.data.close.array)

    cerebro = cerebro_for(make_pair())
    cerebro.addstrategy(Peeker)
    with pytest.raises(InputError, match="later bars"):
        cerebro.run()
