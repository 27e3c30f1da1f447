"""What the lines above a table state: a rate, units, names, and the number of samples."""

import re
from collections.abc import Sequence

from shm_fusion.core.units import parse_unit, quantity_of
from shm_fusion.io.channels.names import is_time_name, split_heading

_NUMBER = r"((?:\d+(?:[.,]\d+)?|\.\d+)(?:e[-+]?\d+)?)"
_THEN_VALUE = (
    rf'\s*(?:[(\[]\s*([\w/]+)\s*[)\]]|_(hz|s|ms))?[\s:=,;"-]*?{_NUMBER}[ \t,;"]*([a-zµμ/]*)'
)
_RATE = re.compile(
    r"(?i)(?:samp\w{0,4}[ _]?(?:rate|freq\w{0,5})|(?:scan|data|frame|update|acquisition)[ _]?rate"
    r"|samples[ _]per[ _]sec(?:ond)?|abtast(?:rate|frequenz)|^\W*(?:fs|rate|odr|sps))" + _THEN_VALUE
)
_STEP = re.compile(
    rf"(?i)(?:time[ _]?step|sampl\w{{1,3}}[ _]?(?:interval|period)|\bdelta[ _]?t|\bdt){_THEN_VALUE}"
)
_PER_SECOND = ("", "s/s", "sps", "fps", "samples/s", "samples/sec")
_LONGEST_BARE_STEP_S = 0.1
_OF_VALUES = r"y|data|amplitude|signal|values?|output|measurement|physical|acc\w*|vel\w*|disp\w*"
_UNIT = re.compile(
    rf"(?i)(?:^\W*(?:(?:{_OF_VALUES}|time|x)[ _]?)?units?(?: of \w+)?\"?\s*[:=,;\t]|\bin units of )"
    r'\s*"?([^,;\t"]+)[\s,;"]*$'
)
_KEY_AND_VALUE = re.compile(r'\W*([^:=,;\t"]{1,60}?)\s*(?::(?=\s|$)|=)(.*)')
_LISTS_COLUMNS = re.compile(r"(?i)(data ?)?(sequence|order|columns|fields|channels|components)")
_NAMES_A_COLUMN = re.compile(r"(?i)(?:ch|chan|channel|col|column)[ _]?(\d+)(?:[ _]?(?:id|name))?")
_UNIT_HEADING = re.compile(r"(?i)units?[ _]?(symbol)?")


def is_statement(line: str, cells: Sequence[str]) -> bool:
    """Whether a line is `key: value`, and not headings such as `Ch 1: deck [g], Ch 2: pier [g]`."""
    if not _KEY_AND_VALUE.match(line[:500]):
        return False
    if cells and all(re.search(r"\w ?[:=] ?\S", cell) for cell in cells[1:] or [""]):
        return False
    return not (line.rstrip().endswith(("]", ")")) and parse_unit(split_heading(line)[1]))


def stated_rates(lines: Sequence[str], *, bare_steps: bool = False) -> dict[str, float]:
    """In Hz, by the words that state each: `Sample rate: 1 kHz` or `Time step [s]: 0.005`.

    With `bare_steps`, a short step without a unit is in seconds.
    """
    rates = {}
    for line in lines:
        for pattern, quantity in ((_RATE, "frequency"), (_STEP, "time")):
            match = pattern.search(line[:300])
            if not match or re.fullmatch(r"[1-9]\d{0,2},\d{3}", match[3]):
                continue
            written, value = match[1] or match[2] or match[4], float(match[3].replace(",", "."))
            unit = parse_unit(written)
            scale = unit.scale if unit and unit.quantity == quantity else 0
            if quantity == "frequency":
                scale = scale or written.lower() in _PER_SECOND
            elif bare_steps and not written:
                scale = value <= _LONGEST_BARE_STEP_S
            if 1e-9 < (value := value * scale) < 1e9:
                rates[match[0].strip(' \t,;"#')] = value if quantity == "frequency" else 1 / value
    return rates


def stated_units(lines: Sequence[str]) -> tuple[str, str]:
    """Of the time and of the values, from lines such as `Unit: mm`; '' unless they agree."""
    found = []
    for line in lines:
        if match := _UNIT.search(line[:200]):
            whole = match[1].strip()
            # A remark may follow a full stop or stand in brackets.
            found += [t for t in (whole, re.split(r"\.(?: |$)| \(", whole)[0]) if parse_unit(t)][:1]
    kinds = ([t for t in found if (quantity_of(t) == "time") == timed] for timed in (True, False))
    time, values = (texts[0] if len(set(map(parse_unit, texts))) == 1 else "" for texts in kinds)
    return time, values


def stated_names(lines: Sequence[str], width: int) -> list[str]:
    """From one line, `Columns: time x y`, or from a line for each: `CH0_ID = V`."""
    numbered = {}
    for match in filter(None, (_KEY_AND_VALUE.match(line[:2000]) for line in lines)):
        key, value = match[1], match[2].strip(' \t,;"')
        if own := _NAMES_A_COLUMN.fullmatch(key):
            numbered[int(own[1][:9])] = value
        elif _LISTS_COLUMNS.fullmatch(key):
            value = value.replace("(+)", "")
            spaced = re.findall(r"[^\s,;(\[]+(?: ?(?:\[[^\]]*\]|\([^)]*\)))?", value)
            for names in (re.split(r" *[,;\t] *", value), spaced):
                if len(names) == width and not any(name.isdigit() for name in names):
                    return names
    return [numbered[number] for number in sorted(numbered)] if len(numbered) == width else []


def listed_units(rows: Sequence[Sequence[str]], names: Sequence[str]) -> dict[str, str]:
    """From a table of the channels above the data, with a row for each and a column of units."""
    units, columns = dict[str, str](), list[int]()
    for row in rows:
        if headed := [k for k, cell in enumerate(row) if _UNIT_HEADING.fullmatch(cell)]:
            columns = headed
        elif columns and (own := [c for c in row if c and c in names and not is_time_name(c)]):
            texts = [row[k] for k in columns if k < len(row) and parse_unit(row[k])]
            units |= dict.fromkeys(own[:1], texts[-1]) if texts else {}
    return units


def stated_counts(lines: Sequence[str]) -> frozenset[int]:
    """Every whole number that could be that of the samples."""
    text = "\n".join(line[:300] for line in lines)
    return frozenset(map(int, re.findall(r"(?<![\w.:/-])\d{2,10}(?![\w.:/-])", text)))


def count_and_step(row: Sequence[str]) -> tuple[int, float] | None:
    """From a line such as `1200  0.01`, in either order."""
    cells = [cell.replace(",", ".") for cell in row if cell]
    for count, step in (cells, cells[::-1]) if len(cells) == 2 else ():
        is_step = re.fullmatch(r"(?i)0?\.\d+|\d\.?\d*e-\d\d?", step, re.A)
        if re.fullmatch(r"[1-9][0-9]{1,8}", count) and is_step and 1e-9 < float(step) < 1:
            return int(count), float(step)
    return None
