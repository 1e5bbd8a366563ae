"""Interprets column titles: the field, the unit and the subject that they name.

A field is one of the figures that are quoted for a security, such as its close, its return or its volume.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from qpinn.values.dates import folded
from qpinn.values.numbers import CURRENCY_SIGNS

_CURRENCIES = "usd|usdt|eur|gbp|gbx|jpy|cny|rmb|hkd|chf|cad|aud|inr|brl|sek|nok|dkk|krw|twd|sgd|zar|mxn|pln"
_MEASURES = r"per ?cent|pct|bps?|points?|pts|index|dollars?|euros?|pence|decimal|fraction|level|shares|点"
_UNIT = re.compile(
    rf"\W*(?:in )?(?:{_CURRENCIES}|us?\$|[{CURRENCY_SIGNS}%]|{_MEASURES})"
    r"(?: ?(?:p\.?a\.?|per \w+|a \w+|/ ?\w+|millions?|mn?|bn))?\W*"
)

# Each field's titles, without spaces or signs, in the order of preference.
_FIELDS = {
    "adjusted": """totreturnindexgrossdvds totreturnindexnetdvds totalreturnindex totalreturnsindex tri adjclose
        adjustedclose adjcloseprice adjustedcloseprice adjustedclosingprice closeadj closeadjusted adjusted
        adjprice adjustedprice adjnav adjustednav cierreajustado fechamentoajustado 調整後終値 調整済終値
        分配金再投資基準価額 复权收盘价 后复权收盘价 前复权收盘价 复权净值 复权单位净值 基準価額(分配金再投資)
        totreturnind 수정종가""",
    "close": """close closelast closeprice closingprice closeindexvalue clsprc last lastprice latest pxlast
        pxclose pxsettle settle settlement settleprice price prc mthprc dlyprc prccd prccm nav navpershare
        netassetvalue fundnetassetval pxmid ultimo cierre zuletzt schluss schlusskurs kurs dernier cloture
        chiusura fechamento zamkniecie ostatnio laatste slot senaste slutkurs simdi kapanis цена закрытие 終値
        基準価額 收盘 收盘价 收盤 收盤價 最新价 单位净值 종가 preult""",
    "return": """mthret dlyret ret totalreturn totalret totret trt1m daytodaytotreturngrossdvds mretwd dretwd
        return returns monthlyreturn dailyreturn weeklyreturn retx mthretx dlyretx 收益率 pctchg 涨跌幅 日增长率""",
    "open": """open openprice openingprice pxopen apertura abertura eroffn eroffnung erster ouv otwarcie 始値 开盘
        开盘价 開盤價 시가""",
    "high": """high highprice pxhigh maximo maxima massimo hoch plushaut najwyzszy 高値 最高 最高价 最高價 고가""",
    "low": """low lowprice pxlow minimo minima tief plusbas najnizszy 安値 最低 最低价 最低價 저가""",
    "other": """vol volume volumen pxvolume totalvolume adjopen adjhigh adjlow adjvolume adjustedvolume divcash
        dividendamount stocksplits splitfactor splitcoefficient capitalgains change chg pctchange changepercent
        var variation openint openinterest logret logreturn per prevclose preclose previousclose vwap turnover
        amount trades marketcap curmktcap shrout bid ask wolumen 出来高 前日比 成交量 成交额 涨跌额 振幅 换手率
        前收盘 成交股數 거래량 등락률 累计净值 marketvalue ajexdi ajexm trfd trfm adjfactor""",
    "dividend": """dividends dividend exdividends distribution distributions 分配金 分配金(税引前)""",
}
# Patterns for other titles of fields, matched against the title's words in alphabetical order. The first match wins.
_PHRASES = {
    "adjusted": r"(gross |net )?(index )?(net )?returns? total|adjust\w+ (close|nav|price)",
    "return": r"((1d|1m|1w|daily|monthly|weekly|net|gross|nav) )*returns?( total)?( weekly)?",
    "close": r"((close|closing|last|market|nav|official|price|unit) ?)+",
    "other": r"((ask|average|avg|bid|cap|change|close|company|factor|high|low|market|net|offer|open|outstanding|"
    r"prev\w*|price|redemption|repurchase|sale|shares|total|assets|traded|volume|adjust\w+) ?){2,}",
}
_DATASTREAM = {"RI": "tri", "P": "price", "PI": "price", "UP": "price"} | dict.fromkeys(("MV", "DY", "PE", "VO"), "vol")
_CALENDAR = re.compile(r"(open|close)?(date|time|timestamp|datetime|unix|epoch|year|month|day|week|weekday|quarter)")
# Titles of the column that identifies a security in a long table, best first: permanent codes, then familiar names.
CODES = ("permno", "gvkey", "secid", "stkcd", "isin", "cusip", "tscode", "code", "股票代码", "证券代码", "代码", "id")
NAMES = ("ticker", "symbol", "tic", "tsymbol", "ric", "comnam", "company", "name", "security", "名称", "股票名称")
# Patterns for the `key` of a title that measures a day's trading activity.
TRADES = re.compile(r"(no|num|number|total)?(of)?(trades|transactions|deals)|tradecount|成交[笔筆][数數]")
VOLUME = re.compile(
    r"(px|total)?vol(umen?)?|wolumen|(no|number)ofshares|sharestraded|(total|ttl)?(traded|trd)?(quantity|qty|qnty)|"
    r"(total)?turnover(rs)?|出来高|成交量|成交股數|거래량"
)

# Titles that name a currency, a deposit or a short term. Such a column may be cash, but may also be an exchange rate, a
# company or a figure over several months.
_PERHAPS_CASH = re.compile(
    rf"^(?:{_CURRENCIES}|(?:us ?)?dollar|euro|(?:gb ?)?pound|sterling|(?:jp ?)?yen)(?: tr| returns?)?$|"
    r"\b(?:cash|deposits?|repo|call money|geldmarkt|tagesgeld|monetaire|liquidity|cdi|selic|t[39]0(?:ret)?)\b|"
    r"\bt ?-?(?:bill|b\d)|"
    r"(?<!\d)(?:[1-6][- ]?(?:m|mo|mth|months?)|(?:30|9[01])[- ]?(?:d|days?)|(?:4|13)[- ]?w(?:k|eek)?)\b"
)
_TRADED = (
    r"\b(?:etf|etn|funds?|futures?|trust|portfolio|strategy|stocks|equit(?:y|ies)|inc|corp|plc|tips|linked|protected)\b"
)
_SUBJECTS = {
    "a difference of returns": r"\b(?:premium|premia|spread|minus)\b|oas\b| - (?:t[-. ]*)?(?:bills?|bonds?)$",
    "a figure after inflation": r"\breal (?:returns?|prices?|terms)\b|\(real\)|inflation.adjusted",
    "cash": r"^\^irx$|\b(?:t[-. ]*bills?|treasury bills?|bills|risk[- ]?free|riskless|r ?f|rfree|rfr|money market|"
    r"libor|euribor|sofr|sonia|eonia|estr|fedfunds|fed funds|overnight|tbl|bank discount|coupon equivalent)\b|无风险|"
    r"^(?:\w{2,3} )?cash(?: ?[^\w ].*| (?:rate|returns?|index|account|yield|\w{3}))?$",
    "a volatility index": r"^[\^.$]?(?:vix(?:9d|3m|6m)?|vxn|vxo|vvix|v2x|vstoxx|vdax|ovx|gvz)\b|"
    r"^\^(?:move|skew)$|^(?:move|skew) index|\b(?:volatility index|implied vol|india vix|cboe vix)",
    "a yield": r"^\^(?:tnx|tyx|fvx)$|^usgg\d|^(?:us|de|uk|jp)? ?\d+ ?(?:y|yr|m|mo)$|(?<!high )\byields?\b|"
    r"\b(?:yld|ytm)\b|\b(?:interest|policy|short|long|swap|mortgage) rate\b|^rate$|利率|利回り",
    "a size or a volume": r"\b(?:volumes?|turnover|market ?caps?|market capitali[sz]ation|mkt ?cap|"
    r"mcap|aum|net assets|shares outstanding|"
    r"open interest|supply|count|cnt|hash rate)\b|市值|成交|出来高|時価総額|純資産",
    "an economic statistic": r"\b(?:cpi\w*|hicp|ppi|pce|gdp|inflation|infl|unemployment|payrolls?|population|"
    r"consumer prices?|industrial production|money supply|retail sales|housing starts|jobless claims|"
    r"\w*pmi|sentiment)\b",
    "a figure over several periods": r"\b(?:[myq]td|trailing|rolling|(?:[2-9]|\d\d) ?[dwm]|\d+ ?y) "
    r"(?:total )?returns?\b",
    "a ratio or a signal": r"\b(?:ratio|cape|p/e|p/b|d/p|eps|earnings|rsi|macd|[se]ma ?\d+|ma ?\d+|moving average|"
    r"signal|drawdown|z ?score|weights?)\b|^dividends?$",
}


class Field(NamedTuple):
    """The field that a title names. `kind` is a key of `_FIELDS`, or 'calendar'. Within a kind, a lower `rank` is
    better."""

    kind: str
    rank: int


def is_unit(cell: str) -> bool:
    return _UNIT.fullmatch(folded(cell)) is not None


def key(title: str) -> str:
    """Normalise a title for comparison, by removing case, accents, punctuation, numbering and units."""
    text = re.sub(r"\([^()]*\)|\[[^][]*\]", lambda part: "" if is_unit(part[0]) else part[0], folded(title))
    return re.sub(rf"^\d[a-z]?\.|(?<=[ _.])(?:{_CURRENCIES})$|[\W_]", "", text)


_KNOWN = {key(title): Field(kind, rank) for kind, text in _FIELDS.items() for rank, title in enumerate(text.split())}


@lru_cache(maxsize=4096)
def field_of(title: str) -> Field | None:
    if found := _KNOWN.get(name := key(title)):
        return found
    if _CALENDAR.fullmatch(name):
        return Field("calendar", 0)
    words = sorted(
        word for word in re.findall(r"\w+", _words(title)) if not is_unit(word) or word in ("index", "shares")
    )
    phrase = " ".join(words) if len(title) < 50 and len(words) > 1 else ""
    kind = next((kind for kind, pattern in _PHRASES.items() if re.fullmatch(pattern, phrase)), None)
    if kind == "adjusted" and words[-1] == "total" and "index" not in words:
        kind = "return"
    return None if kind is None else Field(kind, len(_KNOWN))


def split_field(title: str) -> tuple[str, Field | None]:
    """Split a title such as AAPL.Close or 'Adj Close (AAPL)' into the security and the field."""
    if field := field_of(title):
        return "", field
    if (coded := re.fullmatch(r"(.+)\((\w+)\)", title)) and coded[2] in _DATASTREAM:
        return coded[1], field_of(_DATASTREAM[coded[2]])
    splits = []
    for gap in re.finditer(r"[\s_.,:|/()'\"-]+", title if len(title) < 60 else ""):
        before, after = title[: gap.start()], title[gap.end() :]
        splits += [(name.strip("()'\" "), field_of(rest)) for name, rest in ((before, after), (after, before))]
    return min(((name, field) for name, field in splits if name and field), key=lambda s: len(s[0]), default=("", None))


def _words(title: str) -> str:
    return re.sub(r"[_\s]+", " ", folded(re.sub("(?<=[a-z])(?=[A-Z])", " ", title)))


def subject_of(title: str) -> str | None:
    """Return what a column holds, as a key of `_SUBJECTS`, if its title names something other than a risky asset."""
    words = _words(title)
    found = next((subject for subject, pattern in _SUBJECTS.items() if re.search(pattern, words)), None)
    is_traded = re.search(_TRADED, words.replace("fed funds", "")) and not words.endswith(" index")
    return None if is_traded and found not in ("a size or a volume", "a difference of returns") else found


def could_name_cash(title: str) -> bool:
    """Whether the title could name cash. The column's numbers must then confirm it."""
    return _PERHAPS_CASH.search(words := _words(title)) is not None and not re.search(_TRADED, words)


class Hints(NamedTuple):
    percent: bool
    returns: bool
    logarithmic: bool
    excess: bool
    yields: bool
    price: bool
    cumulative: bool
    basis_points: bool
    total_return: bool


def hints_in(title: str) -> Hints:
    patterns = (
        # A % after a digit is part of a name, such as a bond's coupon, and not a unit.
        r"(?<!\d)%|\b(?:per ?cent(?:age)?|pct|prozent)\b",
        r"\b(?:(?:log ?)?ret(?:urn)?s?|rendite|rendement|rentabilidad|retorno|performance|change)\b|"
        r"收益率|涨跌幅|リタ.ン|騰落率",
        r"\b(?:log|ln) ?ret",
        r"\bexcess\b",
        r"\b(?:yields?|yld|p\.a|annuali[sz]ed|per annum|a year)\b",
        rf"\b(?:prices?|close|nav|value of|{_CURRENCIES})\b|[{CURRENCY_SIGNS}]",
        r"\bcum(?:ulative|ul)?\b",
        r"\b(?:bps?|basis points)\b",
        r"\btr\b",
    )
    return Hints(*(re.search(pattern, _words(title)) is not None for pattern in patterns))
