"""What a column's name says: its unit, what it measures, its axis, and whether it is the time."""

import re
import unicodedata

from shm_fusion.core.units import Quantity, parse_unit, quantity_of

_BRACKETED = re.compile(r"\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)|\{([^{}]*)\}")
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_]+")
# At the end of a name these are more often a direction or a label than a unit.
_NO_SUFFIX = frozenset(
    {"o", "d", "h", "n", "v", "in", "min", "ma", "pa", "ue", "ut", "gs", "gn", "g0", "raw", "ft"}
    | {"count", "cnt", "adc", "voltage", "day", "hour", "minute", "mil", "dm", "nm", "rads"}
)

_HINTS: tuple[tuple[Quantity, str], ...] = (
    (
        "angular rate",
        r"[xyz]?gyr\w*|(gy|g|w) ?[xyz]$|w rs|omega|(ang\w*|rot\w*) ?(vel\w*|rate|speed)",
    ),
    (
        "acceleration",
        r"[xyz]?acc(el\w*|l|[xyztlv])?|ac? ?[xyz]$|a rs|g ?f ?[xyz]|g force"
        r"|beschl\w*|acel\w*|加速度",
    ),
    ("velocity", r"vel(oc\w*|[xyz])?|speed|v ?[xyz]$|geophone|geschw\w*|vitesse|速度"),
    (
        "displacement",
        r"dis(p\w*|t|tance)|pos(ition|[xyz])?|defl\w*|range|lvdt|laser|gps|gnss|east\w*|north\w*"
        r"|up|height|weg|deplacement|desplazamiento|[dtp] ?[xyz]$|位移",
    ),
)
_SIZE = r"absolute|abs|magnitude|norm|total|tg f|a t$"
_ABOUT_A_MEASUREMENT = re.compile(
    rf"\b({_SIZE}|accuracy|[hv] acc$|bias|b [aw] rs|cov|covariance|innovation|age|dt)\b"
)
_BOOKKEEPING = re.compile(
    r"\b(temp(erature)?|tmp|fix|quality|status|flags?|valid|lost|sats?|satellites|[hvpg]dop|week"
    r"|battery|seq|id|label|nis|ratio|comment|corners|mag[xyz]?|magnet\w*)\b"
)
_MULTIPLIER = re.compile(r"(?:\bx|[×*/]) ?(?:10\^|1[eE][-+]?\d|100+\b|0\.0*1\b)\S*")
_COUNTER = re.compile(
    r"(sub ?)?(frame|sample|scan|row|record|line|packet)s?( (no|nr|num|number|index|id|count\w*))?"
    r"|index|idx|counter|no|nr|i|unnamed 0"
)
_TIME = re.compile(
    r"\b(time|times|timestamps?|stamp|datetime|date|datum|zeit|uhrzeit|zeitstempel|temps|tiempo"
    r"|tempo|tid|tijd|czas|cas|heure|hora|fecha|elapsed|epoch|utc|gpst|millis|micros)\b"
    r"|время|时间|時間|時刻|시간"
)
_SHORT_TIME = re.compile(
    r"(t|ts|i? ?tow|sow|x value|x axis|secs?|seconds|ms|us|msec|usec|milliseconds|microseconds"
    r"|n ?secs?|nano ?sec|usecs|ns)"
    r"( \d+)?( (s|ms|us|ns|sec))?|t [a-z]+( (s|ms|us|ns))?"
)
_SIGMA = re.compile(r"(?i)(?:^|[._ ])(?:sigma|σ|std|stdev|stddev|sd|uncertainty)(?:[._ ]|$)")


def words(name: str) -> str:
    """Lower-case words without accents: `AccelX_2` gives `accel x 2`."""
    plain = unicodedata.normalize("NFKD", name[:200]).replace("μ", "u")
    plain = unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", plain))
    return " ".join(_WORDS.findall(plain)).lower()


def split_heading(heading: str) -> tuple[str, str]:
    """Name and unit of `accel [g]`, `accel (g)`, `accel / g` or `accel_g`; the unit may be ''."""
    text = " ".join(
        heading[:500].translate(str.maketrans("\uff3b\uff3d\uff08\uff09", "[]()")).split()
    )
    text = re.sub(r"^'(?=\s*[=+\-@])", "", text)  # put there to stop a spreadsheet's formula
    for match in reversed(list(_BRACKETED.finditer(text))):
        inside = (match[1] or match[2] or match[3] or "").strip()
        square = match[1] is not None and not inside.isdigit() and match.end() == len(text)
        scaled = re.fullmatch(r"[x×*]? ?(?:10|1[eE]|0[.,])[\d^+\-]* ?(\D+)", inside)
        if square or parse_unit(inside) or (scaled and parse_unit(scaled[1])):
            name = " ".join((text[: match.start()] + text[match.end() :]).split()).strip("_")
            if multiplier := _MULTIPLIER.search(name):  # so that the unit is asked for
                inside = f"{multiplier[0]} {inside}"
            return name or text, "" if inside in ("-", "1") else inside
    return _split_suffix(text)


def _split_suffix(text: str) -> tuple[str, str]:
    for match in re.finditer(r" in |\s*[/,]\s*|[_ ]", text):
        name, suffix = text[: match.start()], text[match.end() :]
        unit = parse_unit(suffix) or parse_unit(re.sub(r"(?i)_per_|_p_", "/", suffix))
        if not name or unit is None or name.count("(") > name.count(")"):
            continue
        # The end of `100 mV/g` and of `LVDT at 5 m` is no unit of the values.
        last_word = re.split(r"[_ ]", name)[-1]
        if match[0] == " " and last_word.replace(".", "").isdigit():
            continue
        if match[0] == "/" and len(last_word) > 1 and parse_unit(last_word):
            continue
        if match[0] not in "_ ":
            if suffix.lower() in _NO_SUFFIX and match[0] == "/":
                continue
            return name.strip(), suffix
        hint = "time" if is_time_name(name) else hinted_quantity(name)
        if suffix.lower() == "ms" and hint == "velocity":
            return text, "m/s"
        if suffix.lower() in _NO_SUFFIX and not (hint == unit.quantity and hint is not None):
            continue
        # `x_m` is a length; `sensor_G` and `acc_m` are only names.
        lone_letter = len(suffix) == 1 and not hint and not (suffix == "m" and axis_of(name))
        if lone_letter or (hint and unit.quantity not in (hint, None)):
            continue
        return text, unit.symbol
    return text, ""


def without_unit(name: str) -> str:
    """A name's words, less a unit at its end: `acc_x_g` gives `acc x`."""
    if _split_suffix(name)[1]:
        for match in re.finditer(r"[_ ]", name):
            if parse_unit(re.sub(r"(?i)_per_|_p_", "/", name[match.end() :])):
                return words(name[: match.start()])
    return words(name)


def hinted_quantity(name: str) -> Quantity | None:
    """What the name suggests is measured."""
    text = words(name)
    return next((q for q, pattern in _HINTS if re.search(rf"\b(?:{pattern})\b", text)), None)


def axis_of(name: str) -> str:
    """`x`, `y`, `z`, `w`, or '' when the name has no axis."""
    parts = without_unit(name).split()
    for part in reversed(parts):
        if part in ("x", "y", "z") or (part == "w" and (part == parts[-1] or len(parts) == 2)):
            return part
    for part in reversed(parts):
        joined = re.fullmatch(
            r"(?:[agwqtprvd]|gf|acc|accel|gyro?|pos|quat|rot)([xyzw])|([xyz])(?:acc|gyr|pos)\w*",
            part,
        )
        if joined:
            return joined[1] or joined[2]
    return ""


def is_time_name(name: str) -> bool:
    """Whether the name alone could be that of a time column."""
    return names_time_plainly(name) or bool(_SHORT_TIME.fullmatch(words(name)))


def names_time_plainly(name: str) -> bool:
    """Whether the name has a word such as `time`, and not only a letter such as `t`."""
    text = words(name)
    return bool(_TIME.search(text)) and not re.search(r"\b(signal|step|delta|zone|history)\b", text)


def is_counter(name: str) -> bool:
    return name == "#" or bool(_COUNTER.fullmatch(words(name)))


def is_auxiliary(name: str, unit: str = "") -> bool:
    """Whether the column describes the measurement instead of being it."""
    bookkeeping = is_counter(name) or _BOOKKEEPING.search(words(name))
    return bool(_ABOUT_A_MEASUREMENT.search(words(name)) or (bookkeeping and not quantity_of(unit)))


def is_size(name: str) -> bool:
    """Whether the name is that of a vector's length, such as `Absolute acceleration`."""
    return bool(re.search(rf"\b({_SIZE})\b", words(name)))


def sigma_subject(name: str) -> str | None:
    """What a sigma column is about: `x` for `sigma_x`, '' for `sigma`; None for other columns."""
    if short := re.fullmatch(r"(?i)sd([enuxyz])", name):
        return short[1].lower()
    return without_unit(_SIGMA.sub(" ", f"_{name}").strip(" _")) if _SIGMA.search(name) else None
