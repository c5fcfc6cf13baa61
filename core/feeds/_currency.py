"""Currency codes, and which of them may be the same money."""

CODES = [
    "USD",
    "EUR",
    "GBP",
    "CHF",
    "JPY",
    "CNY",
    "INR",
    "CAD",
    "AUD",
    "NZD",
    "HKD",
    "SGD",
    "TWD",
    "KRW",
    "SEK",
    "NOK",
    "DKK",
    "PLN",
    "CZK",
    "HUF",
    "TRY",
    "RUB",
    "BRL",
    "MXN",
    "ZAR",
    "ILS",
]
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
