"""Finding look-ahead, by altering later bars and comparing earlier orders."""

from kalmanbt.runners.lookahead._peeks import look_for_peeks
