"""The same strategy as people write it without kalmanbt."""

import backtrader as bt
import numba
import numpy as np
import pandas as pd
from filterpy.kalman import KalmanFilter

TRAIN, WINDOW, CASH = 504, 126, 100_000.0
VECTORBT_ENGINES = ("numba", "rust")


def training_fit(y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(mu, gamma), and the variances (ve, vg)."""
    gamma, mu = np.polyfit(x[:TRAIN], y[:TRAIN], 1)
    ve = np.var(y[:TRAIN] - mu - gamma * x[:TRAIN], ddof=1)
    return np.array([mu, gamma]), np.array([ve, ve / np.var(x[:TRAIN], ddof=1)])


class UsualStrategy(bt.Strategy):
    """FilterPy in `next`."""

    params = (("fit", None), ("alpha", 1e-5))

    def __init__(self) -> None:
        (state, variances), self.kf = self.p.fit, KalmanFilter(2, 1)
        self.kf.x, self.kf.P, self.kf.R = (
            state.copy(),
            np.diag(variances / TRAIN),
            variances[:1, None],
        )
        self.kf.Q = np.diag(self.p.alpha * variances)
        self.spreads: list[float] = []
        self.side = 0

    def next(self) -> None:
        y, x = np.log(self.data0.close[0]), np.log(self.data1.close[0])
        mu, gamma = self.kf.x
        self.spreads.append((y - gamma * x - mu) / (1 + abs(gamma)))
        self.kf.update(y, H=np.array([[1, x]]))
        self.kf.predict()
        if len(self) <= TRAIN:
            return
        recent = self.spreads[-WINDOW:]
        z = (recent[-1] - np.mean(recent)) / np.std(recent, ddof=1)
        side = self.side if self.side * z < 0 else -np.sign(z) * (abs(z) > 1)
        if side != self.side:
            self.side, stake = side, side * self.broker.getvalue() / (1 + abs(gamma))
            legs = zip(self.datas, (1, -gamma), strict=True)
            sizes = [(stake * w / d.close[0] - self.getposition(d).size, d) for d, w in legs]
            for size, data in sorted(sizes, key=lambda order: order[0]):
                (self.buy if size > 0 else self.sell)(data, size=abs(size))


def usual_cerebro(prices: pd.DataFrame) -> bt.Cerebro:
    cerebro = bt.Cerebro()
    for _, close in prices.items():
        bars = pd.DataFrame(dict.fromkeys(("open", "high", "low", "close", "volume"), close))
        cerebro.adddata(bt.feeds.PandasData(dataname=bars))
    cerebro.broker.setcash(CASH)
    cerebro.broker.set_coc(True)
    return cerebro


def usual_script(prices: pd.DataFrame) -> float:
    cerebro = usual_cerebro(prices)
    cerebro.addstrategy(UsualStrategy, fit=training_fit(*np.log(prices.to_numpy().T)))
    cerebro.run()
    return cerebro.broker.getvalue() / CASH - 1


@numba.njit(inline="always")
def _trade(
    t: int, spreads: np.ndarray, gamma: float, state: np.ndarray, orders: np.ndarray
) -> None:
    """One bar of the rule. `state` is the side, and the window's sum and sum of squares."""
    new, old = spreads[t], spreads[t - WINDOW] if t >= WINDOW else 0.0
    state[1] += new - old
    state[2] += new * new - old * old
    if t >= TRAIN:
        side, total, squares = state[0], state[1], state[2]
        z = (new - total / WINDOW) / np.sqrt((squares - total**2 / WINDOW) / (WINDOW - 1))
        wanted = side if side * z < 0 else -np.sign(z) * (abs(z) > 1)
        if wanted != side:
            state[0] = wanted
            orders[0, t], orders[1, t] = (
                wanted / (1 + abs(gamma)),
                -wanted * gamma / (1 + abs(gamma)),
            )


@numba.njit
def _kalman_weights(
    y: np.ndarray, x: np.ndarray, state: np.ndarray, variances: np.ndarray, alphas: np.ndarray
) -> np.ndarray:
    """Two columns for each alpha, NaN where there is no order."""
    weights, spreads = np.full((2 * len(alphas), len(y)), np.nan), np.empty(len(y))
    ve, vg = variances
    for run, alpha in enumerate(alphas):
        (mu, gamma), p00, p01, p11 = state, ve / TRAIN, 0.0, vg / TRAIN
        rule, orders = np.zeros(3), weights[2 * run :]
        for t in range(len(y)):
            error = y[t] - gamma * x[t] - mu
            spreads[t] = error / (1 + abs(gamma))
            _trade(t, spreads, gamma, rule, orders)
            a, b = p00 + p01 * x[t], p01 + p11 * x[t]
            s = a + b * x[t] + ve
            mu, gamma = mu + a / s * error, gamma + b / s * error
            p00, p01, p11 = (
                p00 - a * a / s + alpha * ve,
                p01 - a * b / s,
                p11 - b * b / s + alpha * vg,
            )
    return weights.T


@numba.njit
def _forgetting_weights(
    y: np.ndarray, x: np.ndarray, start: np.ndarray, memories: np.ndarray
) -> np.ndarray:
    """The same for examples/my_hedge.py, rewritten for Numba and fitted once."""
    weights, spreads = np.full((2 * len(memories), len(y)), np.nan), np.empty(len(y))
    for run, memory in enumerate(memories):
        (mean_y, mean_x, covariance, variance), weight = start, 1 / memory
        rule, orders = np.zeros(3), weights[2 * run :]
        for t in range(len(y)):
            gamma, dy, dx = covariance / variance, y[t] - mean_y, x[t] - mean_x
            spreads[t] = (dy - gamma * dx) / (1 + abs(gamma))
            _trade(t, spreads, gamma, rule, orders)
            mean_y, mean_x = mean_y + weight * dy, mean_x + weight * dx
            covariance += weight * (dy * dx - covariance)
            variance += weight * (dx * dx - variance)
    return weights.T


def vectorbt_sweep(prices: pd.DataFrame, alphas: np.ndarray, engine: str) -> np.ndarray:
    y, x = np.log(prices.to_numpy().T)
    return _vectorbt(prices, _kalman_weights(y, x, *training_fit(y, x), alphas)[TRAIN:], engine)


def vectorbt_forgetting_sweep(
    prices: pd.DataFrame, memories: np.ndarray, engine: str
) -> np.ndarray:
    logs = np.log(prices.to_numpy().T)
    start = np.r_[logs[:, :TRAIN].mean(axis=1), np.cov(logs[:, :TRAIN])[1]]
    return _vectorbt(prices, _forgetting_weights(*logs, start, memories)[TRAIN:], engine)


def _vectorbt(prices: pd.DataFrame, weights: np.ndarray, engine: str) -> np.ndarray:
    """Return, drawdown and Sharpe of each run, as rows."""
    import vectorbt as vbt

    vbt.settings["engine"] = engine
    runs = weights.shape[1] // 2
    portfolio = vbt.Portfolio.from_orders(
        np.tile(prices.to_numpy()[TRAIN:], runs),
        weights,
        size_type="targetpercent",
        group_by=np.arange(2 * runs) // 2,
        cash_sharing=True,
        call_seq="auto",
        init_cash=CASH,
        freq="1D",
    )
    sharpe = portfolio.sharpe_ratio(year_freq="252D")
    return np.array([portfolio.total_return(), portfolio.max_drawdown(), sharpe])
