"""A report's parts, and the one HTML file that holds them."""

import base64
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from shm_fusion import __version__


@dataclass(frozen=True)
class Headline:
    """One figure at the top of the report, and in the terminal."""

    label: str
    text: str


@dataclass(frozen=True)
class Plot:
    """Traces and layout as plotly.js takes them. `plots` builds these."""

    traces: list[dict[str, Any]]
    layout: dict[str, Any]


@dataclass(frozen=True)
class Table:
    """Rows of text."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Picture:
    """An encoded image."""

    content: bytes
    description: str
    media_type: str = "image/jpeg"

    @property
    def uri(self) -> str:
        """The image as a data URI."""
        return f"data:{self.media_type};base64,{base64.b64encode(self.content).decode()}"


@dataclass(frozen=True)
class Picker:
    """A picture to draw regions on. `settings` go to picker.js."""

    picture: Picture
    settings: dict[str, Any]


@dataclass(frozen=True)
class Chapter:
    """A heading, a sentence on how to read what follows, and that content."""

    title: str
    text: str
    content: Sequence[Plot | Table | Picture | Picker] = ()


@dataclass(frozen=True)
class Report:
    """Headline figures, then chapters. All text is plain: the page escapes it."""

    title: str
    headlines: Sequence[Headline]
    chapters: Sequence[Chapter] = field(default_factory=tuple)


def number(value: float, digits: int = 3) -> str:
    """That many significant digits, without an exponent; a dash for NaN."""
    if not math.isfinite(value):
        return "-"
    decimals = digits - 1 - math.floor(math.log10(abs(value))) if value else 0
    return fixed(value, min(max(decimals, 0), 7))


def fixed(value: float, decimals: int) -> str:
    """That many decimals, without a sign on zero."""
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


def mm(value_m: float, digits: int = 3) -> str:
    """A length as engineers quote it."""
    return f"{number(value_m * 1e3, digits)} mm"


def render(report: Report, warnings: Sequence[str]) -> str:
    """The page, with plotly.js inside so that it opens offline."""
    import jinja2

    plots = [p for chapter in report.chapters for p in chapter.content if isinstance(p, Plot)]
    figures = json.dumps([{"data": p.traces, "layout": p.layout} for p in plots])
    return (
        jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
        .get_template("page.html")
        .render(
            report=report,
            warnings=warnings,
            version=__version__,
            figures=figures.replace("<", "\\u003c"),  # so that no text can close the script
            plotly=_plotly_js() if plots else "",
        )
    )


def _plotly_js() -> str:
    spec = find_spec("plotly")  # found, not imported: only the script is needed
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The report needs plotly: pip install plotly")
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_text("utf-8")
