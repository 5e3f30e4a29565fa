"""Collects a report's files, and puts them in their folder once all are drawn."""

from collections.abc import Iterable
from pathlib import Path

from dremnet.display.report.page import Page
from dremnet.display.report.rendering import Rendered, render_all
from dremnet.display.report.style import CaptionedFigure
from dremnet.node.common.errors import InputError
from dremnet.node.common.files import replacing

PAGE = "report.html"
_FIGURES = (
    *("estimates", "mse", "error-split", "agreement", "residuals", "sensors", "topology"),
    *("faults", "messages", "round-times", "ranking", "cost"),
)


class ReportWriter:
    def __init__(self) -> None:
        self.names: list[str] = []
        self._files: dict[str, bytes] = {}

    def add(self, figures: Iterable[CaptionedFigure], page: Page) -> None:
        figures = list(figures)
        for drawn, files in zip(figures, render_all([f.figure for f in figures]), strict=True):
            assert drawn.name in _FIGURES
            stem = f"figure-{drawn.name}"
            self._files |= {f"{stem}.png": files.png, f"{stem}.pdf": files.pdf}
            page.add_figure(drawn.title, drawn.caption, files.png, stem)
            self.names.append(drawn.name)

    def write(self, folder: Path, page: Page) -> None:
        """An earlier report's other figures go, as they may be of another run."""
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for name, content in (self._files | {PAGE: page.html()}).items():
                with replacing(folder / name) as file:
                    file.write(content)
            for name in set(_FIGURES).difference(self.names):
                for suffix in Rendered._fields:
                    (folder / f"figure-{name}.{suffix}").unlink(missing_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot write the report in {folder}: {error.strerror}. "
                "Choose another folder with --out."
            ) from error
