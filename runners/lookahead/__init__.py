"""Finding look-ahead, by altering later bars and comparing earlier orders."""
