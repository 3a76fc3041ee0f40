"""Which columns are the series.

`measurements` leaves out remarks, ids, counts and the ends of intervals. `choose` then takes the
columns that were asked for, or one price among the fields of each asset's quote.
"""

import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from torch_oco.files._source import FileError, listed, quoted
from torch_oco.files.series import _words
from torch_oco.files.series._index import Clock
from torch_oco.files.series._table import Array, Column, Table
from torch_oco.files.series._words import Request, is_field, is_named, matching, price_rank

_OWN_END = re.compile(r"^(.+?)[-_. ](lo|hi|lower|upper)([-_. ]?\d+%?)?$", re.I)
_BOOKKEEPING = (
    _words.COUNTER,
    _words.SERIES,
    _words.GROUP,
    _words.ORIGIN,
    _words.STEP,
    _words.WEEKDAY,
    _words.WINDOW,
)
_SURE_PRICES = 3
# Relations among three columns are sought in tables no wider than this, and no shorter than that.
_FEW_COLUMNS, _ENOUGH_ROWS = 12, 6
_BREAK = re.compile(r"['\"]?[ _.:|/,-]+['\"]?")


def measurements(
    table: Table, columns: Sequence[Column], clock: Clock, request: Request
) -> list[Column]:
    """Those of `columns` that may be series. The rest are named in a note."""
    claimed = request.claimed(table)
    columns = [column for column in columns if not _is_padding(table, column, claimed)]
    times = [column for column in columns if column in clock.others]
    text = [c for c in columns if c.kind not in ("number", "empty") and c not in times + claimed]
    numeric = [column for column in columns if column not in times + text + claimed]
    target = next(
        (c for c in claimed if c in matching(claimed, request.target or "") and c.kind == "number"),
        None,
    )
    far = _far_from(table, target, numeric) if target else []
    counters = [column for column in numeric if _is_counter(table, column, target, column in far)]
    if counters == numeric and len(claimed) == bool(target):
        # Something must be the data, so only a name can now mark a count.
        counters = [column for column in counters if is_named(column, _words.COUNTER)]
    bands = _interval_ends(table, [c for c in numeric if c not in counters]) if target else []
    kept = [column for column in columns if column not in times + text + counters + bands]
    if not kept:
        # The text must then be numbers that are badly written, and reading them will say how.
        return text
    left = {
        "text": text,
        "other times": times,
        "ids or counts": counters,
        "ends of intervals": bands,
    }
    if parts := [f"{listed(c.label for c in own)} ({what})" for what, own in left.items() if own]:
        advice = "; --columns names the series" if counters or bands else ""
        table.notes.append(f"Left out {' and '.join(parts)}{advice}.")
    if target and not request.columns and (odd := [c.label for c in far if c in kept]):
        table.notes.append(
            f"Kept {listed(odd)}, though nowhere near {listed([target.label])}; --columns names "
            "the forecasters."
        )
    if target and not request.columns:
        _question_symmetry(table, [column for column in kept if column is not target])
    falling = [
        c.label
        for c in counters
        if c.integral and len(table.lines) > 1 and (np.diff(_values(c)) < 0).all()
    ]
    if falling and clock.dates is None:
        table.notes.append(
            f"{listed(falling)} counts down; if it is the time, name it with --date-column."
        )
    return kept


def _is_padding(table: Table, column: Column, claimed: list[Column]) -> bool:
    """Whether it is an index, the rows' numbers under no heading, or nothing at all."""
    if column.is_index or column.title or column in claimed:
        return column.is_index
    numbering = (
        _labels_rows(table, column) and column.integral and (np.diff(_values(column)) > 0).all()
    )
    return bool(numbering) or column.kind == "empty"


def _labels_rows(table: Table, column: Column) -> bool:
    """Whether it is the first column and has no heading, though others have."""
    first = next(each for each in table.columns if not each.is_index)
    return column is first and not column.title and any(each.title for each in table.columns)


def _is_counter(table: Table, column: Column, target: Column | None, far: bool) -> bool:
    if not target and is_named(column, _words.SPLIT_FACTOR):
        return False
    if _labels_rows(table, column) or not column.integral:
        return _labels_rows(table, column)
    if target:
        return _counts_beside_forecasts(column, far, not target.integral)
    decimals = any(map(_has_decimals, table.columns))
    return _counts_beside_prices(column, decimals)


def _has_decimals(column: Column) -> bool:
    if column.plain is None:
        return column.kind == "number" and any(
            re.search(r"\d[.,]\d", c) for c in column.distinct(20)
        )
    return bool((column.plain % 1 > 0).any())


def _interval_ends(table: Table, columns: Sequence[Column]) -> list[Column]:
    """Columns headed as ends of an interval, which name their forecast or lie on its two sides."""
    ends = [column for column in columns if is_named(column, _words.INTERVAL_END)]
    values = _readable(table, columns) if ends else {}

    def side(end: Column, forecast: Column) -> int:
        gaps = values[end] - values[forecast]
        signs = np.sign(gaps[np.abs(gaps) > 0])
        # A mean may now and then leave the quantiles round it.
        return int(np.sign(signs.sum())) if len(signs) and abs(signs.mean()) >= 0.8 else 0

    titles = {column.title for column in columns}
    found = {end for end in ends if _OWN_END.sub(r"\1", end.title) in titles - {end.title}}
    for forecast in (column for column in values if column not in ends):
        sides = {end: own for end in ends if end in values and (own := side(end, forecast))}
        if len(set(sides.values())) == 2:
            found.update(sides)
    return [end for end in ends if end in found]


def _question_symmetry(table: Table, columns: Sequence[Column]) -> None:
    """Note two forecasters that are an interval round a third in all but their names."""
    values = _readable(table, columns) if 3 <= len(columns) <= _FEW_COLUMNS else {}
    complete = np.isfinite(list(values.values())).all(0)
    if complete.sum() < _ENOUGH_ROWS:
        return
    ranked = sorted(values, key=lambda column: values[column][complete].mean())
    for trio in itertools.combinations(ranked, 3):
        below, above = np.diff([values[column][complete] for column in trio], axis=0)
        if (np.abs(above - below) < 0.05 * (above + below)).all():
            low, middle, high = (quoted(column.label) for column in trio)
            table.notes.append(
                f"Kept {low} and {high}, though they look like the ends of an interval round "
                f"{middle}; --columns names the forecasters."
            )
            return


def _readable(table: Table, columns: Sequence[Column]) -> dict[Column, Array]:
    """The columns' numbers, or none. A fault is reported later, if its column is kept."""
    columns = [column for column in columns if column.kind == "number"]
    try:
        return dict(zip(columns, table.apart().numbers(columns).T, strict=True))
    except FileError:
        return {}


def _far_from(table: Table, target: Column, columns: Sequence[Column]) -> list[Column]:
    """The columns that are nowhere near the outcomes."""
    others = _readable(table, [target, *columns])
    if (outcomes := others.pop(target, None)) is None:
        return []
    errors, level = [_distance(values, outcomes) for values in others.values()], _centre(outcomes)
    # A forecast is off by a few times the outcomes' spread or the best error, or by a little.
    near = max(2.5 * _distance(level, outcomes), 5 * min(errors, default=0.0), 0.05 * abs(level))
    return [column for column, error in zip(others, errors, strict=True) if near < error < np.inf]


def _centre(values: Array) -> float:
    return float(np.nanmean(values)) if np.isfinite(values).any() else 0.0


def _counts_beside_forecasts(column: Column, far: bool, decimals: bool) -> bool:
    """`far` says that it is nowhere near the outcomes, and `decimals` that those are not whole."""
    values = _values(column)
    if not any(is_named(column, pattern) for pattern in _BOOKKEEPING):
        few = 2 * len(np.unique(values)) <= len(values)
        by_ones = (
            decimals
            and np.abs(np.diff(values)).tolist() == [1] * (len(values) - 1)
            and _is_orderly(values)
        )
        return (
            column.whole
            and len(values) >= 4
            and (by_ones or (far and (few or _is_orderly(values))))
        )
    # A forecaster of small counts may be called "lag" or "store", but hardly "id".
    doubtful = is_named(column, _words.HORIZON) or not is_named(column, _words.COUNTER)
    return far or not doubtful or _is_orderly(values) or is_named(column, _words.WEEKDAY)


def _counts_beside_prices(column: Column, beside_decimals: bool) -> bool:
    """With no outcomes to compare with, only a name or a long steady count gives one away."""
    values = _values(column)
    title = column.title
    if any(is_named(column, pattern) for pattern in _BOOKKEEPING):
        ticker = title.isalpha() and (len(title) == 1 or (title.isupper() and len(title) < 5))
        if not ticker or title == "ID":
            return True
    # Prices typed in by hand may well run 10, 11, 12, so it takes more rows to be sure of those.
    signs = beside_decimals + (values.min() in (0, 1))
    if not column.whole or len(values) < (30, 10, 4)[signs]:
        return False
    steps = np.diff(values)
    restarts = (values[1:] == values.min()) & (values[:-1] == values.max()) & (np.ptp(values) > 1)
    by_ones = np.mean(np.abs(steps) == 1) > 0.6
    return bool(by_ones and (((steps > 0) | restarts).all() or (steps < 0).all()))


def _is_orderly(values: Array) -> bool:
    """Whether the numbers stand still, climb, fall, or climb and start again."""
    steps = np.diff(values)
    restarts = (values[1:] == values.min()) & (values[:-1] == values.max())
    return bool(((steps >= 0) | restarts).all() or (steps <= 0).all())


def _values(column: Column) -> Array:
    assert column.plain is not None
    return column.plain


def _distance(values: Array | float, target: Array) -> float:
    misses = np.abs(values - target)
    return float(np.nanmean(misses)) if np.isfinite(misses).any() else np.inf


def choose(
    table: Table, columns: list[Column], request: Request, quotes: bool = False
) -> list[Column]:
    """The series among `columns`. `quotes` says that they all describe one thing."""
    given = columns = columns if request.target else _with_fields_apart(columns)
    request.offered.extend(level for column in columns for level in column.heading if level)
    columns, settled = _asked_for(columns, request)
    if request.target:
        target = matching(given, request.target)
        return [column for column in given if column in columns or column in target]
    level = _field_level(columns, quotes)
    if level is not None and level not in settled:
        return _prices(table, columns, level)
    if not settled and len(columns) > 1:
        _question_fields(table, columns)
        if aside := [
            c for c in columns if _words.is_named(c, _words.VOLUME) or _sums_others(c, columns)
        ]:
            table.notes.append(f"Left out {listed(c.title for c in aside)}, which is no price.")
            return [column for column in columns if column not in aside] or columns
    return columns


def _sums_others(column: Column, columns: Sequence[Column]) -> bool:
    """Whether it is named as the others' total or mean, and is that."""
    if len(columns) < 3 or not _words.is_named(column, _words.SUMMARY):
        return False
    others = [c.plain for c in columns if not _words.is_named(c, _words.SUMMARY)]
    if column.plain is None or any(values is None for values in others):
        return False
    total = np.nansum(np.array(others), 0)
    return any(np.allclose(column.plain, total / n, rtol=2e-3) for n in (1, max(len(others), 1)))


def distinct_names(columns: Sequence[Column]) -> list[str]:
    """The columns' names: the first row of the header that tells all apart, or else all rows."""
    levels = [
        level
        for level in itertools.zip_longest(*(c.heading for c in columns), fillvalue="")
        if any(level)
    ]
    levels.sort(key=lambda level: all(map(is_field, level)))
    for level in levels:
        if all(level) and len(set(level)) == len(level):
            return list(level)
    varying = [level for level in levels if len(set(level)) > 1] or levels
    names = [" ".join(filter(None, parts)) for parts in zip(*varying, strict=True)] or [""] * len(
        columns
    )
    lowest = [next(filter(None, column.heading[::-1]), "") for column in columns]
    names = lowest if len(set(lowest)) == len(lowest) else names
    return [name or str(column.place) for name, column in zip(names, columns, strict=True)]


def _asked_for(columns: list[Column], request: Request) -> tuple[list[Column], set[int]]:
    """The columns that were asked for, and the rows of the header that this settles.

    Names from one row of the header add up, and those from different rows narrow each other.
    """
    by_level: dict[int, set[Column]] = {}
    for name in request.columns:
        found = matching(columns, name) or [
            c for c in columns if _spelled_as(c, name) or (not c.title and str(c.place) == name)
        ]
        for column in found:
            request.found.add(name)
            levels = [_words.folded(level) for level in column.heading]
            level = levels.index(_words.folded(name)) if _words.folded(name) in levels else -1
            by_level.setdefault(level, set()).add(column)
    whole = by_level.pop(-1, set())
    if not by_level and not whole:
        return columns, set()
    narrowed = set.intersection(*by_level.values()) if by_level else set()
    settled = set(range(len(columns[0].heading))) if whole else set(by_level)
    return [column for column in columns if column in narrowed or column in whole], settled


def _spelled_as(column: Column, name: str) -> bool:
    """Whether `name` is the heading as it stood before its field was set apart."""
    return len(column.heading) == 2 and _words.words(name) in (
        _words.words(" ".join(order)) for order in (column.heading, column.heading[::-1])
    )


def _with_fields_apart(columns: list[Column]) -> list[Column]:
    """Headings such as OAK_Close and OAK_Volume, as a name and a field."""
    if any(len(column.heading) > 1 for column in columns):
        return columns
    parted = [_name_and_field(column.title) for column in columns]
    priced = {name for name, field in parted if field and price_rank(field) is not None}
    fields = Counter(name for name, field in parted if field and name in priced and name)
    if max(fields.values(), default=0) < 2 or any(
        not name and price_rank(f) is not None for name, f in parted
    ):
        return columns
    return [dataclasses.replace(c, heading=parts) for c, parts in zip(columns, parted, strict=True)]


def _name_and_field(title: str) -> tuple[str, str]:
    text = title.strip("()'\" ") if title.startswith("('") else title
    if price_rank(text) is not None:
        return "", text
    cuts = [(text[: cut.start()], text[cut.end() :]) for cut in _BREAK.finditer(text[:80])]
    for test in (lambda field: price_rank(field) is not None, is_field):
        # The longest field wins, so that Adj Close is not read as the Close of "Adj".
        options = [(a, b) for pair in cuts for a, b in (pair, pair[::-1]) if a and test(b)]
        if options:
            return max(options, key=lambda pair: (len(pair[1]), not pair[1].isupper()))
    return title, ""


def _field_level(columns: Sequence[Column], quotes: bool) -> int | None:
    """The row of the header that names fields such as Open and Close, if there is one."""
    depth = min(len(column.heading) for column in columns) if columns else 0
    for level in range(depth):
        names = {column.heading[level] for column in columns}
        fields = [name for name in names if is_field(name)]
        ranks = [rank for rank in map(price_rank, fields) if rank is not None]
        if not ranks or len(names) < 2:
            continue
        recurring = len(names) < len(columns)
        # LOW, OPEN and NAV are tickers too, and a, b, c are anything.
        if min(ranks) < _SURE_PRICES:
            if quotes or recurring or len(fields) >= 4 or 2 * len(fields) >= max(len(names), 3):
                return level
        elif len(fields) == len(names) or (quotes and "c" not in map(str.lower, fields)):
            if not (quotes or recurring) and _belie_initials(columns, level):
                continue
            return level
    return None


def _belie_initials(columns: Sequence[Column], level: int) -> bool:
    """Whether the values show that C, O, H, L and V are tickers, and no close, open and so on."""
    named = {column.heading[level].upper(): column.plain for column in columns}
    known = {name: values for name, values in named.items() if values is not None}
    if "C" not in known or not known.keys() <= set("OHLCV"):
        return False
    whole = (np.array(list(known.values())) > 0).all(0)
    if whole.sum() < 3:
        return False
    logs = {name: np.log(values[whole]) for name, values in known.items()}
    moves = {name: np.median(np.abs(np.diff(values))) for name, values in logs.items()}
    above = {name: logs[name] - logs["C"] for name in "OHL" if name in logs}
    if not above:
        # A volume is a whole number, or else jumps about as no price does.
        return "V" in known and bool((known["V"][whole] % 1).any() and moves["V"] < 0.05)
    sides = {"O": 0, "H": 1, "L": -1}
    return any(
        np.median(np.abs(gap)) > max(10 * moves["C"], 0.02) or np.median(sides[name] * gap) < 0
        for name, gap in above.items()
    )


def _prices(table: Table, columns: Sequence[Column], level: int) -> list[Column]:
    """The best price that each asset has."""
    assets: dict[tuple[str, ...], list[Column]] = {}
    for column in columns:
        assets.setdefault(column.heading[:level] + column.heading[level + 1 :], []).append(column)
    if len({c.heading[level] for c in columns}) == len(columns):
        # The header's other rows hold units or remarks, and not names.
        assets = {(): list(columns)}

    def rank(column: Column) -> tuple[bool, bool, int]:
        found = price_rank(column.heading[level])
        return found is None, column.kind == "empty", found or 0

    chosen, prices = [], []
    for own in assets.values():
        best = min(own, key=rank)
        rivals = [column for column in own if rank(column) == rank(best)]
        if len({column.heading for column in rivals}) < len(rivals):
            raise table.error(
                f"repeats the name {quoted(best.title)}; rename one", column=rivals[1]
            )
        if not rank(best)[0] or not best.heading[level]:
            chosen.append(best)
            prices.append(best if rank(best)[2] == 0 else _adjusted(table, best, own, level))
    taken, left = (
        [c.heading[level] for c in columns if (c in chosen) == kept] for kept in (True, False)
    )
    table.notes.append(
        f"Took {listed(filter(None, taken))} as the price, and left out {listed(left)}; --columns "
        "chooses another."
    )
    return prices


def _adjusted(table: Table, price: Column, fields: Sequence[Column], level: int) -> Column:
    """A raw price, adjusted for splits if one of its asset's fields is known to do that."""
    factors = [field for field in fields if is_named(field, _words.SPLIT_FACTOR)]
    for factor in sorted(factors, key=lambda field: not is_named(field, _words.DIVISOR)):
        raw, name = quoted(price.heading[level]), quoted(factor.heading[level])
        if not is_named(factor, _words.DIVISOR) and len(set(factor.cells)) == 1:
            continue
        if not is_named(factor, _words.DIVISOR):
            table.notes.append(
                f"{name} records a split or another adjustment, and was not applied; unless {raw} "
                "is adjusted already, give adjusted prices."
            )
            break
        values, divisors = table.numbers([price, factor]).T
        table.notes.append(f"Divided {raw} by {name}, to adjust it for splits.")
        return dataclasses.replace(price, content=values / np.where(divisors > 0, divisors, np.nan))
    return price


def _question_fields(table: Table, columns: Sequence[Column]) -> None:
    """Several measures of one asset are not several assets, even if its price is not known."""
    titles = [column.title for column in columns]
    ask = "name the price with --columns, or name them all if they are series"
    levels = [set(level) for level in zip(*(column.heading for column in columns), strict=False)]
    varying = [level for level in levels if len(level) > 1]
    if (
        len(varying) > 1
        and all(len(level) < len(columns) for level in varying)
        and all(all(level) for level in varying)
    ):
        both = " by ".join(listed(sorted(level), 4) for level in varying)
        raise table.error(f"has a column for each of {both}; {ask}")
    tickers = all(re.fullmatch(r"[A-Z0-9.^=-]{1,6}|.", title) for title in titles)
    fields = all(map(is_field, titles)) and (not tickers or "HIGH" in titles)
    if fields or (not tickers and _form_bars(columns)):
        places = ", ".join(str(column.place) for column in columns)
        shown = listed(titles) if all(titles) else f"columns {places}"
        raise table.error(f"{shown} look like fields of one asset, such as its high and low; {ask}")
    priced = [column.title for column in columns if is_named(column, _words.PRICED)]
    headed = 0 < len(priced) < len(columns) and not tickers
    if sign := _relation(table, columns) or (
        headed and f"only {listed(priced, 3)} is headed as a price"
    ):
        table.notes.append(
            f"Each column was read as an asset, though {sign}; if they describe one asset, name "
            "its price with --columns."
        )


def _relation(table: Table, columns: Sequence[Column]) -> str:
    """Words for a column that moves as another does, or as a fund's size does: as two together."""
    values = _readable(table, columns) if len(columns) <= _FEW_COLUMNS else {}
    whole = (np.array(list(values.values())) > 0).all(0)
    if whole.sum() < _ENOUGH_ROWS:
        return ""
    moves = {column: np.diff(np.log(own[whole])) for column, own in values.items()}
    # Steady growth, as of cash, is like any other steady growth and shows nothing.
    moves = {column: own for column, own in moves.items() if np.ptp(own) > np.abs(own).mean()}
    for a, b in itertools.combinations(moves, 2):
        if np.corrcoef(moves[a], moves[b])[0, 1] > 0.999:
            return f"{quoted(a.label)} and {quoted(b.label)} move as one"
    for product, a, b in itertools.permutations(moves, 3):
        least = min(np.abs(moves[a]).mean(), np.abs(moves[b]).mean())
        if np.abs(moves[product] - moves[a] - moves[b]).mean() < 0.05 * least:
            return f"{quoted(product.label)} is {quoted(a.label)} times {quoted(b.label)}"
    return ""


def _form_bars(columns: Sequence[Column]) -> bool:
    """Whether two columns keep crossing between a high and a low that closely follow them."""
    known = [c.plain for c in columns if c.plain is not None and (c.plain > 0).all()]
    if len(columns) > 8 or len(known) < 4 or len(known[0]) < 8:
        return False
    for high, low in itertools.permutations(np.log(known), 2):
        inside = [
            v
            for v in np.log(known)
            if (low <= v).all() and (v <= high).all() and (v < high).any() and (low < v).any()
        ]
        for first, second in itertools.combinations(inside, 2):
            crossings = np.count_nonzero(np.diff(np.sign(first - second)))
            if crossings >= len(high) / 5 and np.median(high - low) < 5 * np.median(
                np.abs(np.diff(first))
            ):
                return True
    return False
