"""One table of prices, written as many programs and data vendors write theirs."""

import io
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_oco as oco

pytestmark = pytest.mark.filterwarnings("ignore::torch_oco.FileWarning")

RANDOM = np.random.default_rng(0)
DAYS = pd.bdate_range("2023-12-18", periods=24, name="Date")
MONTHS = pd.date_range("2020-08-01", periods=24, freq="MS")
NAMES = ["ASH", "LOW", "YEW"]
PRICES = pd.DataFrame(
    ([40, 95, 210] * np.exp(0.02 * RANDOM.normal(size=(24, 3)).cumsum(0))).round(2), DAYS, NAMES
)
FLAT = PRICES.reset_index()
LONG = FLAT.melt("Date", var_name="ticker", value_name="close")
CSV = PRICES.to_csv()


def bars(name):
    close = PRICES[name]
    start = (close.shift().bfill() * 1.001).round(2)
    ends = pd.concat([start, close], axis=1)
    high, low = (ends.max(axis=1) + 0.3).round(2), (ends.min(axis=1) - 0.2).round(2)
    volume = RANDOM.integers(10**5, 10**7, len(close))
    return pd.DataFrame({"Open": start, "High": high, "Low": low, "Close": close, "Volume": volume})


BARS = {name: bars(name) for name in NAMES}
ASH = BARS["ASH"]
BY_TICKER = pd.concat(BARS, axis=1, names=["Ticker", "Price"])
BY_FIELD = BY_TICKER.swaplevel(axis=1).sort_index(axis=1)
STACKED = pd.concat(BARS, names=["Symbol"]).reset_index()


def read(content, name="prices.csv", **options):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return oco.read_series(name, **options)


def timed(**columns):
    return PRICES.reset_index(drop=True).assign(**{k: list(v) for k, v in columns.items()})


def same(table, names=NAMES):
    assert table.names == names
    np.testing.assert_array_equal(table.values, PRICES[names])


QUARTERS = pd.period_range("2015Q3", periods=24, freq="Q")
WEEKS = pd.date_range("2020-10-05", periods=24, freq="7D")
HOURS = pd.date_range("2024-03-30 15:00", periods=24, freq="h")
SECONDS = (DAYS - pd.Timestamp(0)) // pd.Timedelta("1s")
CLOCKS = {
    "yyyymm": timed(ym=MONTHS.strftime("%Y%m")),
    "yyyymm under any name": timed(when=MONTHS.strftime("%Y%m")),
    "unix seconds with separators": timed(when=[f"{s:,}" for s in SECONDS]),
    "unix seconds": timed(t=SECONDS),
    "unix milliseconds": timed(open_time=SECONDS * 1000),
    "unix nanoseconds": timed(x=SECONDS * 10**9),
    "unix ticks": timed(seen=1_700_000_000 + RANDOM.integers(1, 900, 24).cumsum()),
    "serial days": timed(serial=SECONDS // 86400 + 25569),
    "years": timed(yr=range(1990, 2014)),
    "years under any name": timed(vuosi=range(1990, 2014)),
    "decimal years": timed(when=np.round(2001 + np.arange(24) / 12, 3)),
    "yyyy.mm": timed(Date=[float(m) for m in MONTHS.strftime("%Y.%m")]),
    "yyyy.m": timed(Date=[f"{m.year}.{m.month}" for m in MONTHS]),
    "mm.yyyy": timed(Monat=MONTHS.strftime("%m.%Y")),
    "mm.yyyy as numbers": timed(Periode=[float(m) for m in MONTHS.strftime("%m.%Y")]),
    "mm/yyyy": timed(Month=MONTHS.strftime("%m/%Y")),
    "mm/yy": timed(Month=MONTHS.strftime("%m/%y")),
    "mmyyyy": timed(period=MONTHS.strftime("%m%Y")),
    "ddmmyyyy": timed(Date=DAYS.strftime("%d%m%Y")),
    "ddmmyyyy as numbers": timed(stichtag=DAYS.strftime("%d%m%Y").astype(int)),
    "mmddyyyy": timed(Date=DAYS.strftime("%m%d%Y")),
    "ddmmyy": timed(Date=DAYS.strftime("%d%m%y")),
    "yymmdd": timed(Date=DAYS.strftime("%y%m%d")),
    "yy/mm/dd": timed(Date=DAYS.strftime("%y/%m/%d")),
    "yyyymmddhhmm": timed(stamp=HOURS.strftime("%Y%m%d%H%M")),
    "May-21": timed(Month=MONTHS.strftime("%b-%y")),
    "May-99": timed(Month=pd.date_range("1999-02", periods=24, freq="MS").strftime("%b-%y")),
    "21-May": timed(Month=MONTHS.strftime("%y-%b")),
    "May 2021": timed(label=MONTHS.strftime("%B %Y")),
    "2021 MAY": timed(label=MONTHS.strftime("%Y %b").str.upper()),
    "Mai 2021": timed(
        Monat=MONTHS.strftime("%b %Y").str.replace("Mar", "Mär").str.replace("Oct", "Okt")
    ),
    "18-Dec": timed(Day=DAYS.strftime("%d-%b")),
    "2021M01": timed(TIME_PERIOD=MONTHS.strftime("%YM%m")),
    "2021m1": timed(mdate=[f"{m.year}m{m.month}" for m in MONTHS]),
    "2016 Q2": timed(Quarter=QUARTERS.strftime("%Y Q%q")),
    "Q2 2016": timed(label=QUARTERS.strftime("Q%q %Y")),
    "2Q16": timed(Quarter=QUARTERS.strftime("%qQ%y")),
    "2016H1": timed(Half=[f"{2000 + k // 2}H{1 + k % 2}" for k in range(24)]),
    "2024-W01": timed(Week=WEEKS.strftime("%G-W%V")),
    "2024-01 as weeks": timed(Week=WEEKS.strftime("%G-%V")),
    "202401 as weeks": timed(yearweek=WEEKS.strftime("%G%V")),
    "weekly periods": timed(Week=WEEKS.to_period("W")),
    "2019/20": timed(Season=[f"{y}/{(y + 1) % 100:02}" for y in range(1995, 2019)]),
    "FY2021": timed(FY=[f"FY{y}" for y in range(1995, 2019)]),
    "Week 1": timed(Week=[f"Week {k}" for k in range(1, 25)]),
    "18DEC2023": timed(dt=DAYS.strftime("%d%b%Y").str.upper()),
    "in words": timed(when=DAYS.strftime("%A, %B %d, %Y")),
    "japanese": timed(日付=DAYS.strftime("%Y年%m月%d日")),
    "with a zone": timed(Datetime=HOURS.tz_localize("UTC").tz_convert("Europe/Paris")),
    "with am and pm": timed(stamp=HOURS.strftime("%m/%d/%Y %I:%M:%S %p")),
    "ctime": timed(stamp=HOURS.strftime("%a %b %d %H:%M:%S %Y")),
    "date and time": timed(Time=HOURS.strftime("%H:%M"), Date=HOURS.strftime("%d.%m.%Y")),
    "date and hour": timed(day=HOURS.strftime("%Y-%m-%d"), hour_ending=HOURS.hour + 1),
    "date and hhmmss": timed(
        **{"<DATE>": HOURS.strftime("%Y%m%d"), "<TIME>": HOURS.strftime("%H%M%S")}
    ),
    "year and month": timed(Month=MONTHS.month, Year=MONTHS.year),
    "year and month's name": timed(Year=MONTHS.year, Month=MONTHS.strftime("%B")),
    "year and period": timed(Year=MONTHS.year, Period=MONTHS.strftime("M%m")),
    "year and quarter": timed(Jahr=QUARTERS.year, Quartal=QUARTERS.strftime("Q%q")),
    "year and week": timed(iso_year=WEEKS.isocalendar().year, week=WEEKS.isocalendar().week),
    "four parts": timed(YR=HOURS.year, MO=HOURS.month, DY=HOURS.day, HR=HOURS.hour),
    "date beside its parts": timed(
        year=DAYS.year, month=DAYS.month, weekday=DAYS.weekday, date=DAYS
    ),
    "months alone": timed(Month=MONTHS.strftime("%b")),
    "hours alone": timed(Time=HOURS.strftime("%H:%M")),
    "a count": timed(t=range(24)),
}


@pytest.mark.parametrize("name", CLOCKS)
def test_time_however_it_is_written(name):
    frame = CLOCKS[name]
    same(read(frame.to_csv(index=False)))
    same(read(frame.iloc[::-1, ::-1].to_csv(index=False)), NAMES[::-1])
    same(read(frame[::-1].reset_index(drop=True).to_csv(sep=";")))
    same(
        oco.read_series(
            pd.read_csv(io.StringIO(frame[::-1].to_csv(index=False)), dtype={"Date": str})
        )
    )


def flattened(pattern):
    return BY_TICKER.set_axis([pattern.format(*pair) for pair in BY_TICKER.columns], axis=1)


def zipped(text):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("prices.CSV", text)
    return file.getvalue()


def workbook(frame):
    file = io.BytesIO()
    frame.to_excel(file)
    return file.getvalue()


ACROSS = PRICES.T.rename(columns=lambda day: f"{day:%Y-%m-%d}")
PROSE = "This was made from the 202401 database, by us.\nMissing data are -99.99, or -999.\n\n"
LAYOUTS = {
    "grouped by ticker": BY_TICKER.to_csv(),
    "grouped by field": BY_FIELD.to_csv(),
    "two levels with no names": BY_FIELD.rename_axis(index=None, columns=[None, None]).to_csv(),
    "two levels beside a date": BY_FIELD.reset_index().to_csv(index=False),
    "two levels in a workbook": workbook(BY_TICKER),
    "ASH_Close": flattened("{}_{}").to_csv(),
    "Close ASH": flattened("{1} {0}").to_csv(),
    "ASH.Adjusted": flattened("{}.{}")
    .rename(columns=lambda c: c.replace("Close", "Adjusted"))
    .to_csv(),
    "tuples": flattened("('{1}', '{0}')").to_csv(),
    "units below the names": CSV.replace("YEW\n", "YEW\n,USD,EUR,GBP\n"),
    "fields below the names": CSV.replace("Date,", ",").replace(
        "YEW\n", "YEW\nDates,PX_LAST,PX_LAST,PX_LAST\n"
    ),
    "long": LONG.to_csv(),
    "long, by date": LONG.sort_values("Date", kind="stable").iloc[:, ::-1].to_csv(index=False),
    "long, any names": LONG.set_axis(["quando", "titolo", "valore"], axis=1).to_csv(index=False),
    "long, in mixed case": LONG.to_csv(index=False).replace("19,ASH", "19,ash"),
    "across, below a title": "Prices" + "," * 24 + "\n\n" + ACROSS.to_csv(),
    "across, by the month's name": ACROSS.set_axis(MONTHS.strftime("%b"), axis=1).to_csv(),
    "across, by a count": ACROSS.set_axis([f"d_{k}" for k in range(24)], axis=1).to_csv(),
    "a row for each year": LONG.assign(
        Year=([2020] * 12 + [2021] * 12) * 3, Month=list(range(12)) * 6
    )
    .pivot(index=["ticker", "Year"], columns="Month", values="close")
    .set_axis(MONTHS[5:17].strftime("%b"), axis=1)
    .to_csv(),
    "merged tickers": workbook(STACKED.set_index(["Symbol", "Date"])),
    "merged years": workbook(
        PRICES.set_index([MONTHS.year.rename("Year"), MONTHS.month.rename("Month")])
    ),
    "a date for each, below its name": "ASH,,LOW,,YEW,\n"
    + pd.concat([PRICES[n].rename("PX_LAST").reset_index() for n in NAMES], axis=1).to_csv(
        index=False
    ),
    "a column of totals": PRICES.assign(Total=PRICES.sum(axis=1)).to_csv(),
    "ruled off": CSV.replace("YEW\n", "YEW\n-,-,-,-\n"),
    "long, no header": LONG.to_csv(index=False, header=False),
    "long, with bars": STACKED.assign(Currency="USD", Name=STACKED.Symbol + " Inc").to_csv(
        index=False
    ),
    "long, with ids": STACKED.assign(
        PERMNO=STACKED.Symbol.map({"ASH": 10107, "LOW": 14593, "YEW": 11850})
    ).to_csv(index=False),
    "long, in fields too": STACKED.melt(["Symbol", "Date"], var_name="field").to_csv(index=False),
    "long, with unix time": LONG.assign(Date=list(SECONDS) * 3).to_csv(index=False),
    "across": ACROSS.to_csv(),
    "across, newest first": ACROSS.iloc[:, ::-1].rename_axis("Fund").to_csv(sep=";", decimal=","),
    "across, with remarks": ACROSS.rename_axis("Ticker")
    .reset_index()
    .assign(Rank=[3, 1, 2], Sector="Wood")
    .to_csv(index=False),
    "across, by year": PROSE
    + ACROSS.set_axis(range(1990, 2014), axis=1).rename_axis("Country").to_csv(),
    "across, by year with no corner": ACROSS.set_axis(range(1990, 2014), axis=1).to_csv(),
    "across, by month": ACROSS.set_axis(MONTHS.strftime("%b-%y"), axis=1).to_csv(),
    "across, with fields": BY_TICKER.T.to_csv(),
    "a date for each": pd.concat([PRICES[[n]].reset_index() for n in NAMES], axis=1).to_csv(
        index=False
    ),
    "footer": CSV + '\n"Source: the desk, as of 2024-02-01"\nAll rights reserved, 2024\n(c) 2024\n',
    "padded footer": CSV + ",,,\nDownloaded on,2024-02-01,,\nNotes,,,\n",
    "long footer": CSV
    + "\n"
    + "Past results, good or bad, tell nothing of the future; be warned.\n" * 70,
    "count of rows": CSV + "(24 rows affected)\n",
    "comments": "# made 2024-02-01, by hand\n# rows: 24\n" + CSV + "# end\n",
    "facts above": "Report,Prices\nRows,24\nFrom,2023-12-18\n\n" + CSV,
    "facts right above": "Currency,USD\nRows,24\n" + CSV,
    "long preamble": PROSE * 9 + CSV,
    "second table": PROSE
    + CSV
    + "\n  Yearly\n,ASH,LOW,YEW\n2023,1.5,2.5,3.5\n\nCopyright 2024 The Desk\n",
    "second table of another width": CSV + "\nName,Weight\nASH,0.5\nLOW,0.5\n",
    "header repeated": PRICES[:9].to_csv() + PRICES[9:].to_csv(),
    "averages": CSV + "Average,40.1,95.2,210.3\nMax,50.1,99.2,250.3\n",
    "trailing commas": CSV.replace("\n", ",\n"),
    "trailing commas below the header": CSV.replace("\n", ",\n").replace("YEW,", "YEW"),
    "a row number": FLAT.assign(No=range(1, 25)).to_csv(index=False),
    "zipped": zipped(CSV),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_prices(name):
    table = read(LAYOUTS[name])
    same(table)
    assert "3 series" in table.notes[0]


FRAMES = {
    "grouped by ticker": BY_TICKER,
    "grouped by field": BY_FIELD[::-1],
    "long": LONG,
    "long in the index": STACKED.set_index(["Date", "Symbol"]),
    "across": PRICES.T,
    "periods": PRICES.set_axis(QUARTERS)[::-1],
    "nullable": PRICES.convert_dtypes(),
    "objects": FLAT.astype(object),
    "text": FLAT.astype(str),
    "categories": LONG.astype({"ticker": "category"}),
}


@pytest.mark.parametrize("name", FRAMES)
def test_data_frames(name):
    same(oco.read_series(FRAMES[name]))


def test_parquet(monkeypatch):
    for frame in (PRICES, BY_FIELD, STACKED):
        same(read(frame.to_parquet(), "prices.parquet"))
    with pytest.raises(oco.FileError, match="damaged"):
        read(PRICES.to_parquet()[:-20])
    content = PRICES.to_parquet()
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(oco.FileError, match=r"pip install pyarrow.*\[parquet\]"):
        read(content)


def headed(*names):
    return ASH.set_axis(names, axis=1)


QUOTES = {
    "nasdaq": headed("Open", "High", "Low", "Close/Last", "Volume").map(lambda v: f"${v}")[::-1],
    "investing": headed("Open", "High", "Low", "Price", "Vol.").assign(
        **{"Vol.": "1.2M", "Change %": "0.5%"}
    ),
    "alpha vantage": headed("1. open", "2. high", "3. low", "4. close", "5. volume"),
    "tiingo": headed("open", "high", "low", "adjClose", "volume").assign(
        close=7.5, splitFactor=1.0
    ),
    "stooq": headed("<OPEN>", "<HIGH>", "<LOW>", "<CLOSE>", "<VOL>").assign(
        **{"<TICKER>": "ASH.US", "<OPENINT>": 0}
    ),
    "bloomberg": headed("PX_OPEN", "PX_HIGH", "PX_LOW", "PX_LAST", "PX_VOLUME"),
    "letters": headed(*"ohlcv"),
    "german": headed("Eröffnung", "Hoch", "Tief", "Schlusskurs", "Volumen"),
    "chinese": headed("开盘", "最高", "最低", "收盘", "成交量"),
    "prefixed": ASH.add_prefix("ASH."),
    "with indicators": ASH.assign(SMA_20=41.5, RSI=55.5, Dividends=0.0),
    "close and volume": ASH[["Volume", "Close"]],
    "bid and ask": pd.DataFrame({"Bid": ASH.Low, "Ask": ASH.High, "Last": ASH.Close}),
    "one ticker in two levels": BY_FIELD.loc[:, (slice(None), "ASH")],
}


@pytest.mark.parametrize("name", QUOTES)
def test_one_assets_quotes_are_one_series(name):
    for table in (read(QUOTES[name].to_csv()), oco.read_series(QUOTES[name])):
        np.testing.assert_array_equal(table.values, PRICES[["ASH"]])


@pytest.mark.parametrize(
    "names",
    [
        ["LOW", "OPEN", "NAV"],
        ["DAY", "T", "ID"],
        list("abc"),
        ["7203", "6758", "1925"],
        ["Gold Price", "Oil Price", "Low Vol"],
        ["ASH_close", "LOW_close", "YEW_close"],
    ],
    ids=str,
)
def test_assets_named_like_something_else_stay_assets(names):
    frame = PRICES.set_axis(names, axis=1).assign(CASH=1)
    for table in (read(frame.to_csv()), oco.read_series(frame)):
        assert table.names == [*names, "CASH"]


@pytest.mark.parametrize(
    "mark",
    [".", "..", "#N/A N/A", "#N/A Invalid Security", "ND", "n.a.", "—", "null", "-99.99", "#NV"],
)
def test_marks_for_a_missing_price(mark):
    frame = PRICES.copy()
    frame.iloc[:20, 0] = frame.iloc[0] = np.nan
    np.testing.assert_array_equal(read(frame.to_csv(na_rep=mark)).values, frame)


@pytest.mark.parametrize(
    ("text", "cause", "options"),
    [
        (
            headed("avaus", "ylin", "alin", "päätös", "vaihto").to_csv(),
            "--columns",
            {"columns": "päätös"},
        ),
        (ASH.to_csv(header=False), "--columns", {"columns": "5"}),
        (
            pd.DataFrame({"Bid": ASH.Close, "Ask": ASH.High}).to_csv(),
            "--columns",
            {"columns": "bid"},
        ),
        (
            pd.concat({"spot": PRICES, "forward": PRICES + 1}, axis=1).to_csv(),
            "--columns",
            {"columns": ["spot", "ASH"]},
        ),
        (
            PRICES[["ASH"]].rename(index=lambda d: f"{d:%j} of {d:%y}").to_csv(),
            "--date-column none",
            {"date_column": "none"},
        ),
        (
            PRICES[["ASH"]].to_csv() + "2024-03-01,shut\n",
            "--missing 'shut'",
            {"file_format": oco.FileFormat(missing="shut")},
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_the_advice_in_a_refusal_works(text, cause, options):
    with pytest.raises(oco.FileError, match=cause):
        read(text)
    np.testing.assert_array_equal(read(text, **options).values[:24], PRICES[["ASH"]])


@pytest.mark.parametrize(
    "name",
    [
        "grouped by field",
        "ASH_Close",
        "long, with bars",
        "long, in fields too",
        "across, with fields",
    ],
)
def test_columns_choose_assets_and_fields(name):
    same(read(LAYOUTS[name], columns=["ASH", "yew"]), ["ASH", "YEW"])
    table = read(LAYOUTS[name], columns=["ASH", "YEW", "Open"])
    np.testing.assert_array_equal(table.values, BY_FIELD["Open"][["ASH", "YEW"]])
    with pytest.raises(oco.FileError, match=r"no column 'OAK'.*'ASH'"):
        read(LAYOUTS[name], columns=["ASH", "OAK"])


def test_the_date_column_can_be_named():
    text = FLAT.assign(booked=DAYS[::-1]).to_csv(index=False)
    same(read(text))
    np.testing.assert_array_equal(read(text, date_column="booked").values, PRICES[::-1])


def test_a_file_for_each_ticker():
    BARS["ASH"][::-1].to_csv("ASH.csv", date_format="%m/%d/%Y")
    BARS["LOW"].tz_localize("Asia/Tokyo").drop(DAYS[5].tz_localize("Asia/Tokyo")).to_csv(
        "LOW.csv.gz"
    )
    BARS["YEW"][3:].assign(Symbol="YEW").shift(16, "h").to_csv("download.csv")
    paths, wanted = ["ASH.csv", "LOW.csv.gz", "download.csv"], PRICES.copy()
    wanted.iloc[5, 1] = wanted.iloc[:3, 2] = np.nan
    table = oco.read_series(paths)
    assert table.names == NAMES
    np.testing.assert_array_equal(table.values, wanted)
    assert oco.read_series(paths, columns=["Open", "YEW"]).values[-1] == BARS["YEW"].Open.iloc[-1]
    PRICES.to_csv("undated.csv", index=False)
    with pytest.raises(oco.FileError, match=r"undated\.csv: has no dates"):
        oco.read_series([*paths, "undated.csv"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (pd.concat([LONG, LONG[30:31]]).to_csv(index=False), "row 74.*also in row 32 for 'LOW'"),
        (
            pd.concat([FLAT.assign(note="ok"), FLAT[3:4].assign(note="late")]).to_csv(index=False),
            "also in row 5",
        ),
        (CSV.replace("2023-12-18", "oops"), "row 2, column 1: 'oops' is not a date"),
        (CSV.replace("2023-12-21", ""), "row 5, column 1: the empty cell"),
        (CSV.replace("2023-12-21", "2023-02-30"), "row 5, column 1"),
        (CSV + "2024-03-01,41.5\n", "row 26, column 3: has 2 cells"),
        (CSV + "soon,41.5,96.5,211.5\n", "row 26, column 1"),
        (PRICES.map(lambda v: f"{v} USD").to_csv(), "row 2, column 2"),
        (CSV.replace("LOW,YEW", "LOW").replace("Date,", ""), "header of 2 cells"),
        (ACROSS.astype(object).replace(PRICES.iat[2, 1], "x").to_csv(), "row 3, column 4: 'x'"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_damage_is_not_taken_for_a_layout(text, cause):
    with pytest.raises(oco.FileError, match=cause):
        read(text)


@pytest.mark.filterwarnings("error")
def test_a_plain_table_needs_no_warning():
    assert read(CSV).notes == (
        "Read 24 rows, from 2023-12-18 to 2024-01-18 by 'Date', of 3 series: 'ASH', 'LOW', 'YEW'.",
    )


@pytest.mark.parametrize("tickers", ["CVO", "LCH", "CV"])
def test_tickers_that_are_the_initials_of_fields_stay_apart(tickers):
    prices = PRICES.iloc[:, : len(tickers)].set_axis(list(tickers), axis=1)
    np.testing.assert_array_equal(read(prices.to_csv()).values, prices)


@pytest.mark.parametrize("initials", ["OHLCV", "CVO", "CV"])
def test_the_initials_of_true_fields_give_the_close(initials):
    quotes = ASH.set_axis(list("OHLCV"), axis=1)[list(initials)]
    np.testing.assert_array_equal(read(quotes.to_csv()).values, quotes[["C"]])


def test_fields_with_no_header_are_named_by_their_places():
    with pytest.raises(oco.FileError, match="columns 2, 3, 4, 5, 6 look like fields"):
        read(ASH.to_csv(header=False))
    np.testing.assert_array_equal(
        read(ASH.to_csv(header=False), columns=["5"]).values, ASH[["Close"]]
    )
