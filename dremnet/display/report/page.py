"""Writes report.html, which has no script and nothing to fetch, and the files beside it."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from importlib.resources import files
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

from dremnet.coordinator.record.ownership import is_ours, keep_private, prepare_folder
from dremnet.display.figures.rendering import Rendered, render_all
from dremnet.display.figures.style import WIDTH, CaptionedFigure
from dremnet.node.common.csv_text import csv_text
from dremnet.node.common.errors import InputError
from dremnet.node.common.files import replacing

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MOST_ROWS = 200
PAGE = "report.html"
_FIGURES = (
    *("estimates", "mse", "error-split", "metrics", "agreement", "residuals", "sensors"),
    *("topology", "faults", "messages", "round-times", "ranking", "cost", "sweep", "time"),
)


class Page:
    """A page as a tree of elements, so whatever is given as text can only come out as text."""

    def __init__(
        self, title: str, outline: str, headline: dict[str, str], is_measured: bool = False
    ) -> None:
        self.figures: dict[CaptionedFigure, Element] = {}  # each with its image in the page
        self._is_measured = is_measured
        self._files: dict[str, bytes] = {}
        self._warnings: set[str] = set()
        self._root = Element("html", lang="en")
        head = _add(self._root, "head")
        SubElement(head, "meta", charset="utf-8")
        SubElement(head, "meta", {"http-equiv": "Content-Security-Policy", "content": _POLICY})
        SubElement(head, "meta", name="viewport", content="width=device-width, initial-scale=1")
        SubElement(head, "link", rel="icon", href="data:,")
        _add(head, "title", f"{title} · dremnet report")
        _add(head, "style", (files(__package__) / "assets" / "report.css").read_text("utf-8"))
        self._body = _add(self._root, "body")
        header = _add(self._body, "header")
        _add(header, "h1", title)
        _add(header, "p", outline)
        tiles = _add(header, "dl")
        for name, value in headline.items():
            tile = _add(tiles, "div")
            _add(tile, "dt", name)
            _add(tile, "dd", value)

    def add_warning(self, text: str) -> None:
        """Add a warning, unless the page has the same one already."""
        if text not in self._warnings:
            self._warnings.add(text)
            _add(self._body, "aside", text)

    def add_alarm(self, text: str) -> None:
        """A warning that the results cannot be used."""
        SubElement(self._body, "aside", role="alert").text = text

    def add_figure(self, drawn: CaptionedFigure) -> None:
        """Add a figure. It is rendered with the others when the page is written."""
        assert drawn.name in _FIGURES
        section = self._section(drawn.title)
        style = {"class": "column"} if drawn.figure.get_figwidth() < WIDTH else {}
        self.figures[drawn] = SubElement(section, "img", style, src="", alt=drawn.title)
        _add(_add(section, "p", f"{drawn.caption} "), "code", f"figure-{drawn.name}.pdf")

    def add_numbers(self, name: str, rows: Iterable[Sequence[object]]) -> None:
        """Keep the numbers of a figure, to be written beside it as CSV."""
        self._files[f"figure-{name}.csv"] = csv_text(rows).encode(errors="replace")

    def add_table(self, title: str, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        if not rows:
            return
        section = self._section(title)
        grid = _add(_add(section, "div"), "table")
        for tag, cells in [("th", headings), *(("td", r) for r in rows[:_MOST_ROWS])]:
            row = _add(grid, "tr")
            for cell in cells:
                _add(row, tag, cell)
        if len(rows) > _MOST_ROWS:
            _add(section, "p", f"These are the first {_MOST_ROWS} of {len(rows):,}.")

    def add_listing(self, title: str, text: str) -> None:
        details = _add(_add(self._body, "section"), "details")
        _add(details, "summary", title)
        _add(details, "pre", text)

    def html(self) -> bytes:
        text = tostring(self._root, encoding="unicode", method="html")
        return f"<!doctype html>\n{text}\n".encode(errors="replace")

    def write(self, folder: Path) -> None:
        """Write the page and its figures, and remove stale figures that an earlier report left."""
        contents = dict(self._files)
        rendered = render_all([drawn.figure for drawn in self.figures])
        for (drawn, image), (png, pdf) in zip(self.figures.items(), rendered, strict=True):
            contents |= {f"figure-{drawn.name}.png": png, f"figure-{drawn.name}.pdf": pdf}
            image.set("src", f"data:image/png;base64,{b64encode(png).decode()}")
        contents[PAGE] = self.html()
        prepare_folder(folder, True, contents)
        private = self._is_measured and keep_private(folder)
        others = [f"figure-{name}.{end}" for name in _FIGURES for end in (*Rendered._fields, "csv")]
        outdated = [name for name in others if name not in contents and is_ours(folder / name)]
        try:
            for name, content in contents.items():
                with replacing(folder / name, private=private) as file:
                    file.write(content)
            for name in outdated:
                (folder / name).unlink()
        except OSError as error:
            raise InputError(
                f"Cannot write the report in {folder}: {error.strerror}. "
                "Choose another folder with --out."
            ) from error

    def _section(self, title: str) -> Element:
        section = _add(self._body, "section")
        _add(section, "h2", title)
        return section


def _add(parent: Element, tag: str, text: str | None = None) -> Element:
    child = SubElement(parent, tag)
    child.text = text
    return child
