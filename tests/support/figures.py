"""A report's figures, to be looked into."""

import json
from itertools import combinations

from dremnet.display.figures import style
from dremnet.display.figures.rendering import settle
from dremnet.display.report.contents import report_comparison, report_run


class Drawn(dict):
    """A report's figures by name. They are not saved, which is what takes the time."""

    def __init__(self, folder, db=False):
        report = report_comparison if (folder / "comparison.json").exists() else report_run
        with style.house_style():
            page = report(folder, None, db)
        self.html = page.html().decode()
        self.captions = {drawn.name: drawn.caption for drawn in page.figures}
        self.update({drawn.name: drawn.figure for drawn in page.figures})

    def lines(self, name, panel=0):
        return [line.get_ydata() for line in self[name].axes[panel].lines]

    def legend(self, name):
        return [text.get_text() for text in self[name].legends[0].texts]

    def notes(self, name):
        return self[name].get_supxlabel().replace("\n", " ")


def labels(axes):
    return [label.get_text() for label in axes.get_yticklabels()]


def assert_legible(figure):
    """Panels with their labels, the legend and the notes are inside the figure and clear."""
    with style.house_style():
        settle(figure)
        boxes = [part.get_tightbbox() for part in (*figure.axes, *figure.legends, *figure.texts)]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def change_summary(folder, **keys):
    """A key that is None goes."""
    path = folder / "summary.json"
    summary = json.loads(path.read_text()) | keys
    gone = {key for key, value in keys.items() if value is None}
    path.write_text(json.dumps({key: summary[key] for key in summary if key not in gone}))
