"""The book's pairs strategy as people write it without kalmanbt, on Backtrader and on vectorbt.

The model is log y = mu + gamma log x + noise. The strategy sells the spread when its z-score is
above 1, buys it below -1, and closes when it crosses 0.
"""

import backtrader as bt
import numba
import numpy as np
import pandas as pd
from filterpy.kalman import KalmanFilter

TRAIN = 504
Z_WINDOW = 126
CASH = 100_000.0
VECTORBT_ENGINES = ("numba", "rust")


def training_fit(y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regress y on x over the training bars.

    Returns the first state (mu, gamma), and the variances (of the noise, of gamma) that scale the
    filter's covariances.
    """
    gamma, mu = np.polyfit(x[:TRAIN], y[:TRAIN], 1)
    noise_variance = np.var(y[:TRAIN] - mu - gamma * x[:TRAIN], ddof=1)
    gamma_variance = noise_variance / np.var(x[:TRAIN], ddof=1)
    return np.array([mu, gamma]), np.array([noise_variance, gamma_variance])


class FilterPyStrategy(bt.Strategy):
    """A pairs strategy that steps a FilterPy Kalman filter in `next`, as tutorials do."""

    params = (("fit", None), ("alpha", 1e-5))

    def __init__(self) -> None:
        state, variances = self.p.fit
        self.filter = KalmanFilter(2, 1)
        self.filter.x = state.copy()
        self.filter.P = np.diag(variances / TRAIN)
        self.filter.R = variances[:1, None]
        self.filter.Q = np.diag(self.p.alpha * variances)
        self.spreads: list[float] = []
        self.side = 0

    def next(self) -> None:
        y = np.log(self.data0.close[0])
        x = np.log(self.data1.close[0])
        mu, gamma = self.filter.x
        self.spreads.append((y - gamma * x - mu) / (1 + abs(gamma)))
        self.filter.update(y, H=np.array([[1, x]]))
        self.filter.predict()
        if len(self) <= TRAIN:
            return

        recent = self.spreads[-Z_WINDOW:]
        z = (recent[-1] - np.mean(recent)) / np.std(recent, ddof=1)
        side = self.side if self.side * z < 0 else -np.sign(z) * (abs(z) > 1)
        if side != self.side:
            self.side = side
            self.rebalance(gamma)

    def rebalance(self, gamma: float) -> None:
        """Order both legs to their targets. Sales go first, to raise the cash for purchases."""
        stake = self.side * self.broker.getvalue() / (1 + abs(gamma))
        orders = []
        for data, weight in zip(self.datas, (1, -gamma), strict=True):
            target = stake * weight / data.close[0]
            orders.append((target - self.getposition(data).size, data))

        for shares, data in sorted(orders, key=lambda order: order[0]):
            place_order = self.buy if shares > 0 else self.sell
            place_order(data, size=abs(shares))


def stock_cerebro(prices: pd.DataFrame) -> bt.Cerebro:
    """Set up a default Cerebro with a PandasData feed for each column, and fills at the close."""
    cerebro = bt.Cerebro()
    for _, close in prices.items():
        bars = pd.DataFrame(dict.fromkeys(("open", "high", "low", "close", "volume"), close))
        cerebro.adddata(bt.feeds.PandasData(dataname=bars))
    cerebro.broker.setcash(CASH)
    cerebro.broker.set_coc(True)
    return cerebro


def backtrader_backtest(prices: pd.DataFrame) -> float:
    """Run `FilterPyStrategy` once on stock Backtrader, and return its total return."""
    cerebro = stock_cerebro(prices)
    cerebro.addstrategy(FilterPyStrategy, fit=training_fit(*np.log(prices.to_numpy().T)))
    cerebro.run()
    return cerebro.broker.getvalue() / CASH - 1


def backtrader_sweep(prices: pd.DataFrame, alphas: np.ndarray) -> None:
    """Run `FilterPyStrategy` for each alpha with `optstrategy`, on a process for each core."""
    cerebro = stock_cerebro(prices)
    fit = training_fit(*np.log(prices.to_numpy().T))
    cerebro.optstrategy(FilterPyStrategy, fit=[fit], alpha=alphas)
    cerebro.run(stdstats=False)


@numba.njit(inline="always")
def _apply_rule(
    bar: int, spreads: np.ndarray, gamma: float, state: np.ndarray, orders: np.ndarray
) -> None:
    """Step the z-score rule by one bar, and write both legs' weights if the side changes.

    `state` holds the side, and the sum and the sum of squares of the spreads in the window.
    """
    entering = spreads[bar]
    leaving = spreads[bar - Z_WINDOW] if bar >= Z_WINDOW else 0.0
    state[1] += entering - leaving
    state[2] += entering * entering - leaving * leaving

    if bar >= TRAIN:
        side = state[0]
        total = state[1]
        variance = (state[2] - total**2 / Z_WINDOW) / (Z_WINDOW - 1)
        z = (entering - total / Z_WINDOW) / np.sqrt(variance)
        new_side = side if side * z < 0 else -np.sign(z) * (abs(z) > 1)
        if new_side != side:
            state[0] = new_side
            orders[0, bar] = new_side / (1 + abs(gamma))
            orders[1, bar] = -new_side * gamma / (1 + abs(gamma))


@numba.njit
def _kalman_weights(
    y: np.ndarray, x: np.ndarray, start: np.ndarray, variances: np.ndarray, alphas: np.ndarray
) -> np.ndarray:
    """Run the Kalman hedge for each alpha, and return target weights of shape (bars, 2 * runs).

    A weight is NaN where there is no order.
    """
    weights = np.full((2 * len(alphas), len(y)), np.nan)
    spreads = np.empty(len(y))
    noise_variance, gamma_variance = variances
    for run, alpha in enumerate(alphas):
        mu, gamma = start
        p00 = noise_variance / TRAIN
        p01 = 0.0
        p11 = gamma_variance / TRAIN
        rule_state = np.zeros(3)
        orders = weights[2 * run :]
        for bar in range(len(y)):
            error = y[bar] - gamma * x[bar] - mu
            spreads[bar] = error / (1 + abs(gamma))
            _apply_rule(bar, spreads, gamma, rule_state, orders)

            # With H = (1, x), these are P H' and H P H' + R.
            ph0 = p00 + p01 * x[bar]
            ph1 = p01 + p11 * x[bar]
            error_variance = ph0 + ph1 * x[bar] + noise_variance
            mu = mu + ph0 / error_variance * error
            gamma = gamma + ph1 / error_variance * error
            p00 = p00 - ph0 * ph0 / error_variance + alpha * noise_variance
            p01 = p01 - ph0 * ph1 / error_variance
            p11 = p11 - ph1 * ph1 / error_variance + alpha * gamma_variance
    return weights.T


@numba.njit
def _forgetting_weights(
    y: np.ndarray, x: np.ndarray, start: np.ndarray, memories: np.ndarray
) -> np.ndarray:
    """Run examples/my_hedge.py, rewritten for Numba and fitted once, for each length of memory.

    It returns target weights of shape (bars, 2 * runs), which are NaN where there is no order.
    """
    weights = np.full((2 * len(memories), len(y)), np.nan)
    spreads = np.empty(len(y))
    for run, memory in enumerate(memories):
        mean_y, mean_x, covariance, variance = start
        rate = 1 / memory
        rule_state = np.zeros(3)
        orders = weights[2 * run :]
        for bar in range(len(y)):
            gamma = covariance / variance
            dy = y[bar] - mean_y
            dx = x[bar] - mean_x
            spreads[bar] = (dy - gamma * dx) / (1 + abs(gamma))
            _apply_rule(bar, spreads, gamma, rule_state, orders)

            mean_y += rate * dy
            mean_x += rate * dx
            covariance += rate * (dy * dx - covariance)
            variance += rate * (dx * dx - variance)
    return weights.T


def vectorbt_sweep(prices: pd.DataFrame, alphas: np.ndarray, engine: str) -> np.ndarray:
    """Sweep the Kalman hedge on vectorbt. The rows are return, drawdown and Sharpe, by run."""
    y, x = np.log(prices.to_numpy().T)
    weights = _kalman_weights(y, x, *training_fit(y, x), alphas)
    return _vectorbt_metrics(prices, weights[TRAIN:], engine)


def vectorbt_forgetting_sweep(
    prices: pd.DataFrame, memories: np.ndarray, engine: str
) -> np.ndarray:
    """Sweep examples/my_hedge.py on vectorbt. The rows are return, drawdown and Sharpe, by run."""
    logs = np.log(prices.to_numpy().T)
    start = np.r_[logs[:, :TRAIN].mean(axis=1), np.cov(logs[:, :TRAIN])[1]]
    weights = _forgetting_weights(*logs, start, memories)
    return _vectorbt_metrics(prices, weights[TRAIN:], engine)


def _vectorbt_metrics(prices: pd.DataFrame, weights: np.ndarray, engine: str) -> np.ndarray:
    """Trade each run's two columns of weights in one account, and stack its three metrics."""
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


def assert_same_runs(runs: pd.DataFrame, vectorbt_metrics: np.ndarray) -> None:
    """Check that a kalmanbt sweep's table of runs has vectorbt's returns and drawdowns."""
    ours = runs[["total_return", "max_drawdown"]].to_numpy().T
    assert np.abs(ours - vectorbt_metrics[:2]).max() < 1e-9
