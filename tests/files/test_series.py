from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_oco as oco

DATES = pd.to_datetime(["2023-12-30", "2024-01-02", "2024-01-15", "2024-02-01"])
VALUES = [[10.5, np.nan], [11.0, 1200.0], [10.0, 1250.25], [12.0, 1100.0]]
FRAME = pd.DataFrame(VALUES, DATES.rename("Date"), ["a", "b"])


def read(text, **form):
    Path("prices.csv").write_text(text)
    return oco.read_series("prices.csv", file_format=oco.FileFormat(**form))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%y",
        "%d.%m.%Y",
        "%b %d, %Y",
        "%d-%b-%y",
        "%Y%m%d",
        "%Y/%m/%d 16:00",
    ],
)
@pytest.mark.parametrize("step", [1, -1], ids=["oldest first", "newest first"])
def test_dates_in_common_spellings(spelling, step):
    table = read(FRAME[::step].to_csv(date_format=spelling))
    np.testing.assert_array_equal(table.values, VALUES)
    assert table.names == ["a", "b"]


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(sep=";", decimal=","),
        FRAME.to_csv(header=False),
        FRAME.to_csv(index=False, na_rep="N/A"),
        FRAME.reset_index().to_csv(),
        FRAME.reset_index()[["a", "b", "Date"]].to_csv(index=False),
        FRAME.rename_axis(None).to_csv(sep="\t"),
        pd.DataFrame(VALUES).to_csv(),
        "Closing prices\n\n" + FRAME.to_csv(),
    ],
)
def test_layouts(text):
    np.testing.assert_array_equal(read(text).values, VALUES)


def test_a_column_of_remarks_is_left_out_aloud():
    with pytest.warns(oco.FileWarning, match="note"):
        assert read(FRAME.assign(note=["ok", "", "", "late"]).to_csv()).names == ["a", "b"]


def test_a_workbook():
    FRAME.to_excel("prices.xlsx")
    np.testing.assert_array_equal(oco.read_series("prices.xlsx").values, VALUES)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("date,a\n2024-01-02,1\n2024-01-02,2", "row 3, column 1: '2024-01-02' is also in row 2"),
        ("date,a\n2024-01-02,1\nTotal,2", "row 3, column 1: 'Total' is not a date"),
        ("date,a\n01/02/2024,1\n02/01/2024,2", "--date-order"),
        ("date,a\n13/02/2024,1\n02/14/2024,2", "another order"),
        ("date,a,b\n2024-01-02,1,2\n2024-01-03,2", "row 3, column 3"),
        ("date,a,b\n2024-01-02,1,2\n2024-01-03,2,x", "row 3, column 3: 'x'"),
        ("date,a,a\n2024-01-02,1,2", "repeats the name"),
        ("1.5,x\n1.6,2.5\n1.7,2.6", "row 1, column 2: 'x'"),
    ],
)
def test_nothing_is_silently_misread(text, cause):
    with pytest.raises(oco.FileError, match=cause):
        read(text)


def test_the_flag_settles_the_order_of_day_and_month():
    assert read("date,a\n01/02/2024,1\n02/01/2024,2", date_order="dmy").values.tolist() == [
        [2],
        [1],
    ]
