"""Interest rates by date."""

import hashlib
from dataclasses import dataclass

import numpy as np

from kalmanbt.numerics import Floats


@dataclass(frozen=True, eq=False)
class RateHistory:
    """Percent a year, from each of the rising `day_numbers` on."""

    source: str
    day_numbers: Floats
    percents: Floats

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.day_numbers.tobytes() + self.percents.tobytes()).hexdigest()

    def known_on(self, day_numbers: Floats) -> Floats:
        """Zero before the first."""
        return np.asarray(
            np.r_[0.0, self.percents][np.searchsorted(self.day_numbers, day_numbers, "right")]
        )
