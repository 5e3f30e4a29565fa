"""Collects a report's files, and puts them in their folder once all are drawn."""

from io import BytesIO
from pathlib import Path

from dremnet.display.report.layout import settle
from dremnet.display.report.page import Page
from dremnet.display.report.png import png_of
from dremnet.display.report.style import CaptionedFigure
from dremnet.node.common.errors import InputError
from dremnet.node.common.files import replacing

PAGE = "report.html"
_FIGURES = (
    *("estimates", "mse", "error-split", "agreement", "residuals", "sensors", "topology"),
    *("faults", "messages", "round-times", "ranking", "cost"),
)
_FORMATS = ("png", "pdf")


class ReportWriter:
    def __init__(self) -> None:
        self.names: list[str] = []
        self._files: dict[str, bytes] = {}

    def add(self, drawn: CaptionedFigure, page: Page) -> None:
        assert drawn.name in _FIGURES
        stem = f"figure-{drawn.name}"
        settle(drawn.figure)
        self._files[f"{stem}.png"] = png_of(drawn.figure)
        pdf = BytesIO()
        # With no date, the same run gives the same bytes.
        drawn.figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        self._files[f"{stem}.pdf"] = pdf.getvalue()
        page.add_figure(drawn.title, drawn.caption, self._files[f"{stem}.png"], stem)
        self.names.append(drawn.name)

    def write(self, folder: Path, page: Page) -> None:
        """An earlier report's other figures go, as they may be of another run."""
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for name, content in (self._files | {PAGE: page.html()}).items():
                with replacing(folder / name) as file:
                    file.write(content)
            for name in set(_FIGURES).difference(self.names):
                for suffix in _FORMATS:
                    (folder / f"figure-{name}.{suffix}").unlink(missing_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot write the report in {folder}: {error.strerror}. "
                "Choose another folder with --out."
            ) from error
