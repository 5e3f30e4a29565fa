"""One page that holds the figures of a run or a comparison."""

import shlex
from pathlib import Path

from dremnet.coordinator.record.folder import ESTIMATES, newest_run
from dremnet.display.figures.style import house_style
from dremnet.display.report.contents import report_comparison, report_run
from dremnet.node.common.errors import InputError
from dremnet.node.common.plugins import wrap_errors


def write_report(folder: Path, out: Path, logarithmic: bool | None, db: bool) -> list[str]:
    """Write the report of a run or a comparison, and return the names of its figures."""
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}. Name the folder of a run or a comparison.")
    report = report_run
    if not (folder / ESTIMATES).exists():
        from dremnet.workflows.comparing import INDEX  # loads the simulator

        if (folder / INDEX).exists():
            report = report_comparison
        elif newest := newest_run(folder):
            remedy = f"dremnet report {shlex.quote(str(newest))}"
            raise InputError(f"{folder} is a folder of runs. For its newest: {remedy}")
    with house_style(), wrap_errors(f"Drawing {folder}"):
        page = report(folder, logarithmic, db)
        page.write(out)
    return [drawn.name for drawn in page.figures]
