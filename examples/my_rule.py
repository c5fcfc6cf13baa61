"""A rule in plain Python: a crossover with a dead band, which ignores small gaps.

kalmanbt trend --rule examples/my_rule.py --param band=0.02
"""


class DeadBand:
    name = "dead band"

    def __init__(self, band: float = 0.01) -> None:
        self.band = band

    def decide(self, score: float, position: float) -> float:
        """For a trend, the score is the close less the estimate, as a share of the close."""
        if abs(score) <= self.band:
            return position
        return 1.0 if score > 0 else -1.0
