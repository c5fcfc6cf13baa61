"""Finding look-ahead, by altering later bars and comparing earlier orders."""

from kalmanbt.research.lookahead._peeks import look_for_peeks
