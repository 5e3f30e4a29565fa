"""Small data files with a known least-squares answer, and sensors started by hand on them."""

import numpy as np

from support.records import wait_for_event
from support.scenarios import save


def make_rows(count, seed, theta=(1.0, 2.0, -0.5), noise=0.1):
    """Rows of a, b, y."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(count, 2))
    return np.column_stack([x, theta[0] + x @ theta[1:] + noise * random.normal(size=count)])


def as_csv(rows, header="a,b,y\n"):
    return header + "".join(",".join(map(repr, row)) + "\n" for row in np.asarray(rows).tolist())


def write_sites(folder, tables):
    paths = [folder / f"site{index}.csv" for index in range(1, len(tables) + 1)]
    for path, rows in zip(paths, tables, strict=True):
        path.write_text(as_csv(rows))
    return [str(path) for path in paths]


def pooled(tables):
    """The coefficients, intercept first, and standard errors of all rows together."""
    rows = np.vstack(tables)
    x, y = np.column_stack([np.ones(len(rows)), rows[:, :-1]]), rows[:, -1]
    inverse = np.linalg.pinv(x)
    variance = np.square(y - x @ (inverse @ y)).sum() / (len(x) - x.shape[1])
    return inverse @ y, np.sqrt(variance * np.square(inverse).sum(axis=1))


def drop_last_rounds(folder, count):
    """What a power cut does to a run's logs."""
    lines = (folder / "rounds.jsonl").read_bytes().splitlines(keepends=True)
    kept = max(len(lines) - count, 0)
    (folder / "rounds.jsonl").write_bytes(b"".join(lines[:kept]))
    header, *rows = (folder / "estimates.csv").read_bytes().splitlines(keepends=True)
    whole = [row for row in rows if row.endswith(b"\n") and int(row.split(b",")[0]) <= kept]
    (folder / "estimates.csv").write_bytes(b"".join([header, *whole]))


def on_files(files=None, source=None, **keys):
    listed = {"files": files} if files else {}
    return {
        "estimator": {"kind": "least-squares"},
        "source": {"kind": "files", "y": "y", "regressors": ["a", "b"], "rows_per_round": 1}
        | {"errors": "classical"}  # as `pooled` above gives them
        | listed
        | (source or {}),
        "topology": {"kind": "ring"},
    } | keys


class Deployment:
    """A coordinator on a free loopback port, whose sensors the test starts."""

    def __init__(self, shell, scenario, *flags):
        self._shell, self.folder = shell, shell.folder / "out"
        given = save(shell.folder, scenario)
        self.coordinator = shell.start(
            "coordinator", given, "--bind", "127.0.0.1:0", "--out", self.folder, *flags
        )
        self._address = wait_for_event(self.folder, "listening")["address"]

    def sensor(self, sensor, *flags, **options):
        return self._shell.start(
            "node", "--id", sensor, "--coordinator", self._address, *flags, **options
        )
