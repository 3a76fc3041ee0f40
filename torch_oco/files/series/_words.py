"""Headings: those that the user named, and what the others commonly mean.

A heading only suggests a meaning. The cells must agree with it.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from torch_oco.files._source import listed, quoted
from torch_oco.files.series._table import Column, Table


@dataclass(frozen=True)
class Request:
    """The arguments of `read_series`, and which of `columns` have been found so far."""

    columns: Sequence[str] = ()
    date_column: Sequence[str] = ()
    series_column: Sequence[str] = ()
    target: str | None = None
    found: set[str] = field(default_factory=set)
    offered: list[str] = field(default_factory=list)

    def claimed(self, table: Table) -> list[Column]:
        """The columns that the user named as data, which are then nothing else."""
        names = [*self.columns, *filter(None, [self.target])]
        return [
            column
            for name in names
            for column in matching(table.columns, name)
            if not column.is_index
        ]


def matching(columns: Sequence[Column], name: str) -> list[Column]:
    """The columns with this name in their heading: exactly, or else in any letter case."""
    for same in (str, folded):
        wanted = same(name)
        # A data frame's heading of several levels may be given as it prints, ('Close', 'OAK').
        whole = [c for c in columns if wanted in (same(c.title), same(str(c.heading)))]
        if found := whole or [c for c in columns if wanted in map(same, c.heading)]:
            return found
    return []


def named_column(table: Table, name: str, flag: str) -> Column:
    """The one column with this name, or at this place from 1."""
    found = matching(table.columns, name) or [c for c in table.columns if str(c.place) == name]
    if len(found) != 1:
        choices = listed((column.title or str(column.place) for column in table.columns), 30)
        raise table.error(f"has no single column {quoted(name)}; give {flag} one of {choices}")
    return found[0]


def folded(name: str) -> str:
    """A name without what two programs may write differently: case, and the form of accents."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


@lru_cache(maxsize=4096)
def words(name: str) -> str:
    """A heading as lower-case words without accents: "<adjClose>" becomes "adj close"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200])
    bare = "".join(c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+|[#%]", unicodedata.normalize("NFC", bare).casefold()))


def is_named(column: Column, pattern: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(words(level)) for level in column.heading if level)


def _any_of(*alternatives: str) -> re.Pattern[str]:
    return re.compile("|".join(alternatives))


def _unit(names: str) -> re.Pattern[str]:
    before = "fiscal|calendar|cal|iso|trade|order|settlement|delivery"
    after = r"of (the )?\w+|num|number|no|nr|id|name|ending|beginning"
    return re.compile(f"(({before}) ?)?({names})( ?({after}))?")


#: The time of the row, whatever is written below.
TIME = _any_of(
    r"dates?|datum|fecha|date ?time|time( ?stamp)?|ds|period[eo]?|zeit|日期|日付|дата",
    r"days?|weeks?|months?|quarters?|years?|(unix|epoch)( ?(time|ms|s|seconds))?",
)
#: The time of the row, if what is written below can be dates.
TIMELY = _any_of(
    r".*(date|datum|time|stamp|unix|epoch|period|year|quarter|month|week|yyyy|yymm|mmyy).*",
    r"(.* )?(ts|dt|ym|ymd|days?|at|data|jd|seconds|elapsed)( (idx|index|count|since.*))?|caldt",
)
#: A count of time, if the numbers below are evenly spaced.
STEP = _any_of(r"t|ts|tick|round|obs(ervation)?|(time ?)?step|time (idx|index|id)")
#: The parts of a time, from the largest, each with its greatest value and the length of its cycle.
UNITS = {
    "year": (_unit("years?|yr|yyyy|fy|fyear|jahr|annee|ano|anno|jaar|年"), 2999, 0),
    "quarter": (_unit("quarters?|qtr|q|quartal|trimestre"), 4, 4),
    "month": (_unit("months?|mon|mo|mm|mth|mnth|monat|mois|mes|mese|maand|月"), 12, 12),
    "week": (_unit("weeks?|wk|kw|woche|semaine|semana"), 53, 53),
    "day": (_unit("days?|dd|dy|doy|dom|tag|jour|dia|giorno|dag|日"), 366, 31),
    "hour": (_unit("hours?|hr|hh|he|stunde|heure|hora|ora|uur"), 2400, 24),
    "time": (_unit("time|hhmm(ss)?|uhrzeit|zeit"), 240000, 0),
    "minute": (_unit("minutes?|min|mi"), 59, 60),
    "second": (_unit("seconds?|sec|ss"), 60, 60),
    "period": (_unit("period[eo]?|interval|slot|block|half ?hour|half|semester"), 1500, 0),
}
WEEKDAY = _any_of(r"week ?day|day ?of ?(the )?week|dow|wday")
#: When a forecast was made, as against the time that it is for.
ORIGIN = _any_of(
    r"(.* )?(cut ?off|origin|issued?|vintage|made|created|as ?of|init|train end)( .*)?",
    r"(forecast|run) (date|time)",
)
#: Other dates that are not the time of the row.
ASIDE = _any_of(
    r"(.* )?(updated?|modified|download(ed)?|realtime)( .*)?",
    r"(.* )?(expiry|expiration|maturity|ex|ipo|listing|settlement)( .*)?",
)
#: What a row belongs to, beyond doubt.
SERIES = _any_of(
    r"(ticker|symbol|series)s?( (id|name|symbol|code))?",
    r"(unique|item|ts) ?id|tic|permno|isin|cusip|ric|secid|gvkey",
)
#: What a row may belong to.
GROUP = _any_of(
    r"(.* )?(id|code|key|name)|uid|asset|stock|security|instrument|fund|coin|pair|company",
    r"(sku|item|product|store|shop|dept|department|group|customer)( (no|nr|nbr|num|number))?",
    r"(site|station|region|country|state|city|zone|meter|sensor|location)( (no|nr|num|number))?",
)
#: Which forecaster or quantity a row holds.
VARIABLE = _any_of(
    r"(model|method|forecaster|expert|source|provider|variable|field|type)( (name|id))?"
)
#: How far ahead a forecast looks. A forecaster may be named so too.
HORIZON = _any_of(
    r"(forecast |fcst )?(h|horizon|lead|lag|step)s?( ?(time|days?|hours?|weeks?|months?))?",
    r"(\w+ )?ahead",
)
#: A part of one history, which is no series of its own.
WINDOW = _any_of(r"(cv )?(fold|window|split|iter(ation)?|batch|round)( (id|idx|index|no|number))?")
#: Whole numbers that keep the books.
COUNTER = _any_of(
    r"(.* )?(id|idx|key|code|no|nr|nbr|num|number|#)|index|row|n|i|obs|seq(uence)?|rank",
    r"level \d|unnamed \d+|trial|run|seed|version|is \w+|holiday|weekend|promo",
    HORIZON.pattern,
)
#: The outcomes in a table of forecasts. It is matched as written, since Y is a ticker.
OUTCOME = _any_of(r"y|y[ _]true|[Aa]ctuals?|[Tt]arget|[Oo]bserved|[Oo]utcome|[Tt]ruth")
#: An end of a forecast's interval: a word such as lower, or a quantile other than the median.
INTERVAL_END = _any_of(
    r"(.*[ \d])?(lo|hi|low|high|(lower|upper)\w*|lwr|upr|[lu](b|cl|ci|pl)|min|max)"
    r"( ?\d.*| .*)?",
    r"(?!(.*\D)?(50|0 50*)( %|th.*)?$)"
    r"((.* )?(p|q|quantile|percentile|[cp]i) ?\d.*|0 \d+|.*\d( %|th .*)|[lu] ?\d\d)",
)
#: The label of a row that sums up the others.
SUMMARY = _any_of(
    r"(.* )?(sub ?)?totals?( .*)?|sum(me|a)?|all|overall|summary",
    r"gesamt(summe|ergebnis)?|totaal|totale|合计|合計|итого",
    r"mean|average|avg|mittelwert|moyenne|promedio|median|min(imum)?|max(imum)?|highest|lowest",
    r"count|std|std? ?dev|r?mse|mae|s?mape|bias",
)

#: The fields of a quote that can serve as its price, the best first.
PRICES = (
    _any_of(
        r"adj(usted)? ?(clos(e|ing)|price|prc|last|nav)( price)?|(close|price) ?adj(usted)?",
        r"adjusted|dernier ajuste|cierre ajustado",
    ),
    _any_of(
        r"(px |last |price )?clos(e|ing)( (last|price|px|usd))?|schluss(kurs)?|cloture|cierre",
        r"chiusura|fechamento|slot(koers)?|zamkniecie|закрытие|收盘价?|終値|종가",
    ),
    _any_of(
        r"(px )?last( (price|trade|sale))?|price( usd)?|(dly|mth)?prc|prcc[dm]",
        r"settle(ment)?( price)?|kurs|zuletzt|dernier|cours|ultimo|precio|цена",
    ),
    _any_of(r"(nav|net asset value)( per (share|unit))?|px|mid( price)?|value|rate|c"),
)
#: A heading with a word for a price in it.
PRICED = _any_of(r"(.* )?(price|prc|nav|close)( .*)?")
#: What raw prices are divided by, in CRSP's and Compustat's tables, to adjust them for splits.
DIVISOR = _any_of(r"cfacpr|(dly|mth)cumfacpr|ajex(di|m|q)?")
#: Any field that records splits.
SPLIT_FACTOR = _any_of(
    DIVISOR.pattern,
    r"\w*fac(pr|shr)|factor|(.* )?splits?( .*)?|(.* )?adj(ust(ed|ment)?)? ?(factor|ratio|coef\w*)",
)
#: The other fields of a quote.
FIELDS = _any_of(
    r"(adj(usted)? ?|px |day |daily )?(open(ing)?|high|low|bid|ask|offer)( (price|px|usd))?",
    r"[ohlv]|v?wap|vw|average( price)?|bidlo|askhi|(prev(ious)?|pre) close|volume(from|to)",
    r"(.* )?(volume|vol|turnover|dividends?|splits?|change|chg|trades|transactions)( .*)?",
    r"open ?int(erest)?|market ?cap|capital gains|div cash|shrout|amount|ret(urn)?s?|repaired",
    r"(.* )?(outstanding|net assets|aum|tna|premium|discount|distributions?)( .*)?",
    r"((number|no) of )?(shares|units)( [io]n issue| out)?|dlyvol|(total|fund) (assets|size)",
    SPLIT_FACTOR.pattern,
    r"eroffnung(skurs)?|erster|(tages)?(hoch|tief)|volumen|umsatz|stuecke",
    r"ouverture|(plus )?(haut|bas)|apertura|abertura|m[ai][xn]im[oa]|massimo",
    r"otwarcie|najwyzszy|najnizszy|wolumen|开盘价?|最[高低]价?|成交[量额]|始値|高値|安値|出来高",
)
VOLUME = _any_of(r"(total |trading )?volumen?")


def price_rank(name: str) -> int | None:
    """How good a price the field is, from 0 for the best; None if it is no price."""
    text = _field_words(name)
    return next((rank for rank, pattern in enumerate(PRICES) if pattern.fullmatch(text)), None)


def is_field(name: str) -> bool:
    return price_rank(name) is not None or bool(FIELDS.fullmatch(_field_words(name)))


def _field_words(name: str) -> str:
    """Without a number before it or a unit after it, as in "4. close (USD)"."""
    return words(re.sub(r"^\d[a-z]?\. |(?<=\w) ?\(.*\)$", "", name))
