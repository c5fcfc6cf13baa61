"""Currency codes and signs, and which of them may stand for the same currency."""

# The currencies that each sign may stand for.
SIGNS = {
    "$": ("USD", "CAD", "AUD", "NZD", "HKD", "SGD", "TWD", "BRL", "MXN"),
    "¥": ("JPY", "CNY"),
    "€": ("EUR",),
    "£": ("GBP",),
    "₹": ("INR",),
    "₩": ("KRW",),
    "₽": ("RUB",),
    "₺": ("TRY",),
}
_WITHOUT_SIGN = ("CHF", "SEK", "NOK", "DKK", "PLN", "CZK", "HUF", "ZAR", "ILS")
CODES = [*(code for codes in SIGNS.values() for code in codes), *_WITHOUT_SIGN]
# Prices quoted in hundredths: what those are called, and the currency they belong to.
HUNDREDTHS = {"GBp": ("pence", "GBP"), "ZAc": ("cents", "ZAR"), "ILA": ("agorot", "ILS")}


def canonical_currency(text: str) -> str:
    """Return the standard code for a currency's code or sign. An ambiguous sign, like $, stays."""
    if text.upper() in ("GBX", "PENCE"):
        return "GBp"
    if len(SIGNS.get(text, ())) == 1:
        return SIGNS[text][0]
    return text if text in HUNDREDTHS else text.upper()


def may_be_same_currency(currencies: set[str]) -> bool:
    """Whether all these codes and signs could stand for one currency, as $ and CAD could."""
    if len(currencies) < 2:
        return True
    possible_codes = (set(SIGNS.get(currency, (currency,))) for currency in currencies)
    return bool(set.intersection(*possible_codes))
