"""Find look-ahead in a strategy, by altering later bars and comparing its earlier orders."""

from kalmanbt.research.lookahead._peeks import find_lookahead
