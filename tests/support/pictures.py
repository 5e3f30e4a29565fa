"""A served page, a real browser, and runs to show in them."""

import json
import re
import shutil
from contextlib import closing, contextmanager
from http.client import HTTPConnection

import pytest

import dremnet

from support.processes import wait_until
from support.scenarios import small

# It is markup in HTML, in rich and, being malformed, an error in matplotlib's mathtext.
MARKUP = "<img src=x>$\\nope{$[/b]&lt;"
FAULTS = [
    {"kind": "crash", "node": 2, "rounds": [10, 19]},
    {"kind": "cut", "links": [[3, 4]], "one_way": True, "rounds": [15, 25]},
    {"kind": "delay", "links": [[1, 4]], "one_way": True, "rounds": [15, 16]},
]
_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def simulate_markup(folder):
    """Data files with no truth, whose scenario, columns and files are all named in markup."""
    paths = [folder / f"${site}\\nope{{$<b>.csv" for site in range(3)]
    for site, path in enumerate(paths):
        rows = [f"{x},{2 * x + (x * x + site) % 3}" for x in range(12)]
        path.write_text("\n".join([f"{MARKUP},y{MARKUP}", *rows, ""]))
    source = {"kind": "files", "files": paths, "y": f"y{MARKUP}", "regressors": [MARKUP]}
    table = small(3, 20, name=MARKUP, source=source, estimator={"kind": "least-squares"})
    table["topology"] = {"kind": "line"}
    del table["theta"]
    return dremnet.simulate(table, out=folder / "markup")


def cut_short(folder, last):
    """As if the coordinator were killed while it wrote the round after `last`."""
    (folder / "summary.json").unlink()
    (folder / "errors.csv").unlink()
    path = folder / "estimates.csv"
    content = path.read_bytes()
    path.write_bytes(content[: content.index(b"\n%d,3," % (last + 1)) + 9])


class View:
    """`dremnet view` on a free port."""

    def __init__(self, shell, folder, *flags, **options):
        self.process = shell.start("view", folder, "--bind", "127.0.0.1:0", *flags, **options)
        found = wait_until(
            lambda: re.search(r"http://127.0.0.1:(\d+)/(\S*) ", self.process.output),
            lambda: self.process.output,
        )
        self.url, self.port, self.query = found[0].strip(), int(found[1]), found[2]

    def request(self, path, method="GET", token=True, **headers):
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            connection.request(method, path + self.query * token, headers=headers)
            response = connection.getresponse()
            return response.status, response.read()

    def ask(self, path):
        return json.loads(self.request(path)[1], parse_constant=pytest.fail)


@contextmanager
def chromium():
    from selenium import webdriver

    binary, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (binary and driver):
        pytest.skip("needs Debian's chromium and chromium-driver")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage"]
    for flag in [*flags, "--window-size=1100,800", *_OFFLINE]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser
