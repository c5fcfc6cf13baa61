"""What is computed here to spare the import of statsmodels, against statsmodels."""

import numpy as np
import pytest
from statsmodels.stats.multitest import fdrcorrection
from statsmodels.tsa.adfvalues import mackinnonp
from statsmodels.tsa.vector_ar.vecm import coint_johansen

from kalmanbt.analytics._cointegration import johansen_summary
from kalmanbt.analytics._p_values import p_values, q_values
from kalmanbt.filters._johansen import johansen_procedure


@pytest.mark.parametrize("legs", range(2, 7))
def test_p_values_over_the_whole_range(legs):
    statistics = np.arange(-3000, 200, 7) / 100
    expected = [mackinnonp(statistic, "c", legs) for statistic in statistics]
    assert p_values(statistics, legs) == pytest.approx(expected, rel=1e-10, abs=0)
    assert np.isnan(p_values(np.array([np.nan]), legs)).all()


def test_false_discovery_rates_with_ties_and_untested_pairs():
    p = (np.random.default_rng(0).random(300) ** 3).round(3)
    p[::7] = np.nan
    known = ~np.isnan(p)
    assert q_values(p)[known] == pytest.approx(fdrcorrection(p[known])[1], rel=1e-12)
    assert np.isnan(q_values(p)[~known]).all() and np.isnan(q_values(p[:1])).all()


@pytest.mark.parametrize("legs", range(2, 9))
@pytest.mark.parametrize("bars", [40, 700])
def test_johansen(legs, bars):
    rng = np.random.default_rng([legs, bars])
    logs = rng.normal(0, 0.01, (legs, bars)).cumsum(axis=1) + rng.uniform(-5, 9, (legs, 1))
    logs[0] = logs[1:].mean(axis=0) + rng.normal(0, 0.02, bars)
    theirs, vector = coint_johansen(logs.T, 0, 1), johansen_procedure(logs).vector
    assert list(johansen_summary(logs).values()) == pytest.approx(
        [theirs.lr1[0], theirs.cvt[0, 1]], 1e-9
    )
    assert vector / vector[0] == pytest.approx(theirs.evec[:, 0] / theirs.evec[0, 0], 1e-7)


@pytest.mark.parametrize("second", [np.ones(99), 2 * np.sin(np.arange(99) ** 2) + 1])
def test_johansen_gives_no_number_for_flat_or_collinear_legs(second):
    assert np.isnan(johansen_procedure(np.array([np.sin(np.arange(99) ** 2), second])).trace)
