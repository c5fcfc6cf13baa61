"""Compiled code means what Python does, or is not compiled: on generated and on tricky programs."""

import math
import random

import numpy as np
import pytest

from helpers import make_pair, write
from kalmanbt import InputError
from kalmanbt.filters._user_estimators import TREND_ESTIMATOR
from kalmanbt.runners import sweep
from kalmanbt.user_code._classes import UserClass

PRICES = make_pair(bars=40)[["Y"]].to_numpy().T.copy()
NO_TRAINING = np.empty((1, 0))
PROGRAM = """import math
import numpy as np

{above}

class Generated:
    def __init__(self, k=1):
        self.k, self.n, self.x, self.ring = k, 0, 0.5, np.ones(4)
        {start}

    def update(self, price):
        {body}
"""
LEAVES = ["self.k", "self.k", "self.n", "self.x", "price", "2", "-3", "0.015", "64", "0.5", "True"]
LEAVES += ["self.ring[self.n % 4]", "self.ring.mean()"]
FORMS = [f"(# {op} #)" for op in ("+", "-", "*", "*", "/", "//", "%", "**", "<", "==", "and", "or")]
FORMS += ["(-#)", "abs(#)", "int(#)", "round(#)", "min(#, #)", "max(#, #, #)", "(# if # else #)"]
FORMS += [
    "math.sqrt(abs(#))",
    "math.log(#)",
    "math.exp(#)",
    "math.floor(#)",
    "np.sqrt(#)",
    "float(#)",
]
FORMS += ["np.sign(#)", "self.ring[int(#)]", "(not #)"]


def expression(rng, depth):
    if not depth or rng.random() < 0.15:
        return rng.choice(LEAVES)
    first, *rest = rng.choice(FORMS).split("#")
    if "**" in "".join(rest):  # Python would work on a tower of powers for ever.
        return f"({expression(rng, depth - 1)} ** {rng.choice(['self.k', '2', '-1', '0.5', '30'])})"
    return first + "".join(expression(rng, depth - 1) + part for part in rest)


def program(body, start="pass", above=""):
    text = PROGRAM.format(above=above, start=start, body="\n        ".join(body))
    return UserClass.of(write("generated.py", text), TREND_ESTIMATOR)


def attempt(call):
    try:
        return call()
    except InputError:
        return None


def plain(code, k):
    def run():
        with code.locate_errors():
            return TREND_ESTIMATOR.run_in_python(code.new_instance({"k": k}), PRICES)

    return attempt(run)


def assert_as_in_python(code, ks):
    """After the first value that runs, compiled code is on its own, as it is inside a grid."""
    expected = {k: plain(code, k) for k in ks}
    valid = [k for k in ks if expected[k] is not None]
    together = code.run(TREND_ESTIMATOR, NO_TRAINING, [({"k": k}, PRICES) for k in valid])
    for k, found in zip(valid, together, strict=True):
        np.testing.assert_allclose(found, expected[k], rtol=1e-9, atol=1e-12, err_msg=f"k = {k}")
    for k in (k for k in ks if k not in valid):
        with pytest.raises(InputError):
            code.run(TREND_ESTIMATOR, NO_TRAINING, [({"k": k}, PRICES)])
    return bool(valid) and not code.notes()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.long_after(1)
@pytest.mark.parametrize("seed", range(12))
def test_generated_programs_give_pythons_numbers_and_pythons_errors(seed):
    rng, compiled = random.Random(seed), 0
    while compiled < 3:
        body = [f"value = {expression(rng, 3)}", "self.n += 1", f"if {expression(rng, 1)}:"]
        body += [f"    self.x = {expression(rng, 2)} % 7", "self.ring[self.n % 4] = price"]
        code = program([*body, "return value + self.x * 1.0"])
        compiled += assert_as_in_python(
            code, [1, 2, 0, -1, -2, 3, 40, 70, 10**6 if "** self.k" not in str(body) else 9]
        )


RECURSIVE = "def down(n):\n    return 1.0 if n == 0 else down(n - 2)"


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.long_after(4)
@pytest.mark.parametrize(
    ("body", "start", "above"),
    [
        (["return 2 ** (62 + 2 * (self.k == 0)) % 3"], "pass", ""),
        (["return down(2 if self.k else 3)"], "pass", RECURSIVE),
        (["if self.k:", "    size = 1.0", "return size"], "pass", ""),
        (["return self.shared[0]"], "self.shared = SHARED; SHARED[0] = k", "SHARED = np.zeros(1)"),
        (["return round(0.015 * (1 - self.k**2), 2)"], "pass", ""),
        (["return 1.0 * 2 ** (self.k - 1)"], "pass", ""),
        (["self.n = self.n * 9 + 1 if self.k == 0 else 1", "return self.n % 1000"], "pass", ""),
        (
            ["try:", "    return math.sqrt(self.k - 0.5)", "except Exception:", "    return 7"],
            "pass",
            "",
        ),
        (["return price if math.sqrt(self.k - 0.5) > 0 else 1.0"], "pass", ""),
        (["return SCALE"], "global SCALE; SCALE = float(k)", "SCALE = 1.0"),
        (["return price"], "self.update = abs if k else math.sqrt", ""),
        (["if self.k:", "    self.last = price", "return self.last"], "pass", ""),
        (["return max(math.nan if self.k == 0 else 1.0, 2.0) > 0"], "pass", ""),
        (
            ["self.view[0] = price", "return self.ring[1]"],
            "self.view = self.ring[1 if k == 0 else 2:]",
            "",
        ),
        (
            [
                "self.ring[1:] = self.ring[:-1]",
                "self.ring[0] = price",
                "return self.ring[3 - self.k]",
            ],
            "pass",
            "",
        ),
        (["return float((self.ring[0] > self.k) + (self.ring[1] > self.k))"], "pass", ""),
        (["return self.big % 7"], "self.big = 3 if k else 10**17 + 1", ""),
        (["return self.small * 100 * 100"], "self.small = np.int8(3) if k == 0 else 3", ""),
        (["for i in range(self.k):", "    pass", "return i"], "pass", ""),
        (["return self.ring[: self.k].mean() > 0"], "pass", ""),
    ],
)
def test_what_numba_would_get_wrong_inside_a_grid_is_right(body, start, above):
    assert_as_in_python(program(body, start, above), [1, 0, 2])


def test_a_filter_in_numpy_arrays_is_compiled():
    body = ["self.ring *= 0.5", "self.ring[self.n % 4] += price", "self.n += 1"]
    body += [
        "weights = np.array([0.1, 0.2, 0.3, 0.4 * self.k])",
        "return float(weights @ self.ring)",
    ]
    assert assert_as_in_python(program(body), [1, 2, 3])


class Banded:
    def __init__(self, band=0):
        self.band = band

    def decide(self, score, position):
        return position if abs(score) <= self.band else math.copysign(1, score)


def test_a_whole_default_does_not_round_a_grid_in_silence():
    def swept(values):
        return sweep(make_pair()["Y"], rule=Banded, grid={"band": values}, evidence="off")

    assert sorted(swept("0:0.05:6").tables["runs"]["band"]) == [0, 0.01, 0.02, 0.03, 0.04, 0.05]
    assert any("--grid band has 2 values, not 11" in note for note in swept("0:1:11").notes)
