"""Brokers' exports: read by what their columns mean, or refused."""

import pandas as pd
import pytest

from helpers import SHARED, cli, cli_json, needs_shared, shared_cases, write
from kalmanbt import InputError
from kalmanbt.runners import journal, signal

HOLDINGS, EXECUTIONS = (
    shared_cases(f"cases/{n}/expected.json") for n in ("holdings", "executions")
)


@needs_shared
@pytest.mark.parametrize("name", HOLDINGS)
def test_reference_holdings(name, monkeypatch):
    monkeypatch.chdir(SHARED / "cases/holdings")
    expected = HOLDINGS[name]
    if "ask" in expected:
        done = cli("journal", "read", name)
        assert done.exit_code == 2 and expected["ask"] in done.stderr
        return
    found = cli_json("journal", "read", name, *expected.get("args", ()))
    assert (found["holdings"], found["cash"]) == (expected["shares"], expected["cash"])


@needs_shared
@pytest.mark.parametrize("name", EXECUTIONS)
def test_reference_executions(name):
    found = cli_json("journal", "read", SHARED / "cases/executions" / name)
    for part in ("fills", "other_cash", "other_fees"):
        assert found[part] == EXECUTIONS[name].get(part, [])


def read(text, *symbols, **options):
    return journal.read(write("export.csv", text), *symbols, **options).to_dict()


HELD = {"KO": 1200, "PEP": -40}


@pytest.mark.parametrize(
    "text",
    [
        "symbol,shares\nKO,1000\nKO,200\nPEP,-40",
        'Symbol,Qty (Quantity),Price\nKO,"1,200",$49.29\nPEP,(40),$133.09',
        "Ticker;Stück;Kurs;Wert\nKO;1.200;49,29;59.148,00\nPEP;40-;133,09;-5.323,60",
        "Instrument\tL/S\tUnits\nKO:xnys\tL\t1200\nPEP:xnas\tS\t40",
        "Security,Position,Shares\nKO US Equity,Long,1200\nPEP US Equity,Short,40",
        "Long positions\nSymbol,Shares\nKO,1200\n\nShort positions\nSymbol,Shares\nPEP,40",
        "Symbol,Shares\nSTOCKS\nKO,1200\nShort\nPEP,40\nOPTIONS\nKO,3",
        "symbol,longQuantity,shortQuantity\nKO,1200,0\nPEP,0,40",
        "Symbol,Quantity,Last,Market Value\nNYSE:KO,1200,50,60000\nNASDAQ:PEP,40,100,-4000",
        "Symbol,Type,Size,Open Time,Open Price\nKO,Buy,1200,2021-03-01,4\nPEP,Sell,40,2021-03-01,9",
        "Symbol,Quantity,Term\nKO_US_EQ,1200,Short\nPEP_US_EQ,-40,Long\nTotal,1160,",
        "As of,Symbol,Shares\n31/03/2021,KO,1200\n31/03/2021,PEP,-40\n09/03/2021,KO,7",
        "Symbol,Description,Qty\nKO,Coke,1200\nPEP,Pepsi,-40\nKO,KO 4/16/2021 Call $52.50,1",
        "Symbol,Shares\nKO,1200\nPEP,-40\n\nOpen orders\nSymbol,Qty,Limit\nKO,5,48",
        "Symbol,Shares\nKO,1200\nPEP,-40\n\nAccount,Net value,Buying power\nDemo,5,6",
        "Code,Quantity\nUS.KO,1200\nUS.PEP,-40\nUS.XOM,lots",
    ],
)
def test_other_layouts_of_holdings(text):
    assert read(text, "KO", "PEP")["holdings"] == HELD


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Symbol,Side,Qty\nKO,Long,-5", "line 2: it says both"),
        ("Symbol,Side,Qty\nKO,2,5", "line 2: '2' is neither"),
        ("Symbol,Qty,Value\nKO,5,-3", "line 2: its shares are positive"),
        ("Symbol,Qty,Price,Value\nKO,2,1.5,300", "line 2: 2 shares"),
        ("Symbol,Qty\nKO,5\nPEP,1.2.3", "line 3"),
        ("Symbol,Qty\nKO,5\n,7", "line 3: it has shares and no symbol"),
        ("Date,Symbol,Qty\n2021-03-01,KO,5\n2021-03-02,KO,5", "line 3: KO is also on line 2"),
        ("Symbol,Qty\nKO,5\n\nTicker,Units,Cost\nKO,5,1", "line 5: KO is also on line 2"),
        ("Symbol,Qty\nKO.MX,5", "--map KO.MX=KO"),
        ("Symbol,Qty\nKO.L,5", "--map KO.L=KO"),
        ("Name,Qty\nCoca-Cola Co,5", "no ticker"),
        ("Symbol;Qty\nKO;1.200", "--decimal"),
        ("Date,Action,Symbol,Qty,Price\n2021-03-01,Sell,KO,5,50", "lists trades"),
    ],
)
def test_doubtful_holdings_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        signal("KO", "PEP", data="sample", holdings=write("held.csv", text))


def test_symbols_are_matched_or_mapped():
    text = "Symbol,Qty\nBRKB,1\nBF/B,2\nVOD:LSE,3\n700,4\nBAC-PL,5\nCASH,6\nCOKE,7"
    found = read(text, "BRK-B", "BF.B", "VOD.L", "0700.HK", "BAC", "KO", map={"coke": "KO"})
    names = ["BRK-B", "BF.B", "VOD.L", "0700.HK", "BAC-PL", "CASH", "KO"]
    assert found["holdings"] == dict(zip(names, range(1, 8), strict=True))


def test_a_workbook_with_closed_positions_on_another_sheet():
    with pd.ExcelWriter("held.xlsx") as book:
        pd.DataFrame({"Symbol": ["KO"], "Units": [9]}).to_excel(book, sheet_name="Closed Positions")
        pd.DataFrame({"Symbol": list(HELD), "Units": list(HELD.values())}).to_excel(book)
    assert journal.read("held.xlsx").to_dict()["holdings"] == HELD


@pytest.mark.parametrize(
    "text",
    [
        "date,symbol,shares,price,fee\n2021-03-02,KO,60,46.5,1\n2021-03-16,KO,-30,48,1",
        "Datum;Typ;Ticker;Anzahl;Kurs;Gebühren\n16.03.2021;Verkauf;KO;30;48,00;-1,00\n"
        "02.03.2021;Kauf;KO;60;46,50;-1,00",
        "Symbol,Side,Status,Filled,Total Qty,Price,Avg Price,Filled Time,Fees\n"
        "KO,Buy,Cancelled,0,9,40,,,\nKO,Buy,Filled,60,99,47,46.5,03/02/2021 10:00:00 EST,1\n"
        "KO,Sell,Filled,30,30,47,48,03/16/2021 10:00:00 EDT,1",
        "DATE,DESCRIPTION,QUANTITY,SYMBOL,PRICE,COMMISSION,REG FEE,AMOUNT\n"
        "03/02/2021,Bought 60 KO @ 46.5,60,KO,46.5,1,,-2791\n"
        "03/16/2021,Sold 30 KO @ 48,30,KO,48,0.75,0.25,1439\n***END OF FILE***",
        "Activity Date,Instrument,Description,Trans Code,Quantity,Price,Fee,Amount\n"
        '3/16/2021,KO,Best Buy,Sell,30,$48.00,$1,"$1,439.00"\n'
        "3/10/2021,KO,KO 4/16/2021 Call $52.50,STO,1,$0.49,,$49\n"
        "3/2/2021,KO,Coke,Buy,60,$46.50,$1,($2791.00)",
        "Time,Ticker,Qty,Price,Commission,Net Amount\n2021-03-02T15:00:00Z,KO.US,60,46.5,-1,-2791\n"
        "2021-03-16T15:00:00Z,KO.US,30,48,-1,1439",
        "Exec Time,B/S,Symbol,Qty,Price,Comm\n2-Mar-21,B,KO,60,46.5,1\n16-Mar-21,SS,KO,30,48,1",
    ],
)
def test_other_layouts_of_executions(text):
    assert [list(fill.values()) for fill in read(text)["fills"]] == [
        ["2021-03-02", "KO", 60, 46.5, 1],
        ["2021-03-16", "KO", -30, 48, 1],
    ]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2021-03-02,,KO,60,46", "line 2: nothing says whether"),
        ("2021-03-02,Buy,KO,-60,46", "line 2: it is a purchase of a negative"),
        ("2021-03-02,Merger,KO,60,46", "line 2: 'Merger'"),
        ("2021-03-02,Transfer in,KO,60,", "line 2: shares were transferred"),
        ("2021-03-02,Buy,KO,60,", "line 2: a trade needs"),
        ("2021-03-02,Buy,KO,60,46\n,Buy,KO,1,46", "line 3: it has no date"),
        ("03/02/2021,Buy,KO,60,46", "--date-format"),
    ],
)
def test_doubtful_executions_are_refused(rows, message):
    with pytest.raises(InputError, match=message):
        read(f"Date,Action,Symbol,Quantity,Price\n{rows}")
