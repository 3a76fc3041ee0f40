"""Users' series, whether read from a file or passed as an array or a data frame."""

import numpy as np
from numpy.typing import NDArray

from torch_oco._checks import ArrayLike, real_tensor
from torch_oco.files import SeriesTable

Array = NDArray[np.float64]


def as_series(data: "ArrayLike | SeriesTable", name: str) -> SeriesTable:
    """`data` with a row for each time. A data frame indexed by dates is put in their order."""
    if isinstance(data, SeriesTable):
        return data
    names = times = order = None
    if hasattr(data, "columns") and hasattr(data, "index"):
        if data.index.inferred_type in ("datetime64", "datetime", "date", "period"):
            if data.index.has_duplicates:
                raise ValueError(
                    f"{name} repeats the date {data.index[data.index.duplicated()][0]}"
                )
            order = data.index.argsort()
            data = data.iloc[order]
        if wordy := [str(key) for key, dtype in data.dtypes.items() if dtype.kind not in "fiub"]:
            raise ValueError(
                f"{name} has the column {wordy[0]!r}, which is not numbers; drop it, or make it "
                "the index if it holds the dates"
            )
        names, times = list(map(str, data.columns)), list(map(str, data.index))
        data = data.to_numpy(dtype=float, na_value=np.nan)
    values = real_tensor(data, name).double().cpu().numpy().copy()
    if values.ndim != 2 or not values.size:
        raise ValueError(f"{name} has shape {values.shape}; give a row for each time, oldest first")
    lines, places = (list(range(1, size + 1)) for size in values.shape)
    names, times = names or list(map(str, places)), times or list(map(str, lines))
    lines = lines if order is None else (order + 1).tolist()
    table = SeriesTable(values, names, times, name, lines, places)
    refuse_cells(table, np.isinf(values), "is infinite; leave a missing value as NaN")
    return table


def refuse_cells(table: SeriesTable, wrong: NDArray[np.bool_], problem: str) -> None:
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise table.error(f"{table.values[row, column]:g} {problem}", row, column)


def price_relatives(table: SeriesTable, relatives: bool) -> tuple[Array, list[str]]:
    """Each period's price over the one before, and the time at which the period ends.

    A relative is NaN where either price is missing. What was plainly given as the other kind of
    table is refused.
    """
    values, known = table.values, ~np.isnan(table.values)
    if not known.any(0).all():
        raise table.error("holds no numbers; remove the column", column=int(known.any(0).argmin()))
    given = values[known]
    if (given <= 0).mean() > 0.1 and np.median(np.abs(given)) < 10:
        raise table.error("looks like returns; give prices, or 1 + return with --relatives")
    refuse_cells(
        table, values <= 0, "is not a price above 0; leave the cell empty if there is none"
    )
    if relatives:
        if np.abs(np.log(np.nanmedian(values, 0))).mean() > 0.4 or (_persistence(values) > 0.8):
            raise table.error("looks like prices, not price relatives near 1; drop --relatives")
        return values, table.times
    if len(values) < 2:
        raise table.error("has one row; a return needs two prices")
    if _look_like_relatives(values):
        raise table.error("looks like price relatives near 1, not prices; pass --relatives")
    return values[1:] / values[:-1], table.times[1:]


def _look_like_relatives(values: Array) -> bool:
    """Prices wander, while relatives scatter around 1 with no memory."""
    around_one = np.abs(np.log(np.nanmedian(values, 0))).max() < 0.1
    straddling = (np.nanmin(values, 0) < 1) & (np.nanmax(values, 0) > 1)
    rebased = (values[0] == 1).all()
    return bool(
        around_one and straddling.mean() > 0.5 and not rebased and not _persistence(values) > 0.4
    )


def _persistence(values: Array) -> float:
    """The correlation of each row with the next, or 0 where there is too little to tell."""
    centred = np.nan_to_num(np.log(values) - np.nanmean(np.log(values), 0))
    spread = (centred**2).sum(0)
    moving = spread > 1e-24
    return (
        float(np.median((centred[1:] * centred[:-1]).sum(0)[moving] / spread[moving]))
        if moving.any()
        else 0.0
    )
