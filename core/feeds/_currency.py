"""Currency codes, and which of them may be the same money."""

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


def canonical(text: str) -> str:
    if text.upper() in ("GBX", "PENCE"):
        return "GBp"
    if len(SIGNS.get(text, ())) == 1:
        return SIGNS[text][0]
    return text if text in HUNDREDTHS else text.upper()


def may_be_one(currencies: set[str]) -> bool:
    return len(currencies) < 2 or bool(
        set.intersection(*(set(SIGNS.get(currency, (currency,))) for currency in currencies))
    )
