"""Public files, unedited."""

import csv

import numpy as np
import pytest

from support.places import NO_PUBLIC_DATA, PUBLIC_DATA
from support.tables import read_rows

pytestmark = pytest.mark.skipif(not PUBLIC_DATA.is_dir(), reason=NO_PUBLIC_DATA)


def test_a_beijing_station_reads_as_with_the_csv_module():
    columns = ["PM2.5", "PM10", "SO2", "NO2", "CO", "O3", "TEMP", "PRES", "DEWP", "WSPM"]
    path = min((PUBLIC_DATA / "beijing").glob("*.csv"))
    with path.open(newline="") as file:
        cells = [[row[column] for column in columns] for row in csv.DictReader(file)]
    expected = [None if "NA" in row else list(map(float, row)) for row in cells]
    assert len(expected) == 35_064
    assert list(read_rows(str(path), columns)) == expected


def test_uci_air_quality_gives_its_coefficients():
    sensors = ["PT08.S1(CO)", "PT08.S2(NMHC)", "PT08.S3(NOx)", "PT08.S4(NO2)", "PT08.S5(O3)"]
    path = str(PUBLIC_DATA / "airquality_uci" / "AirQualityUCI.csv")
    rows = read_rows(path, ["CO(GT)", *sensors, "T", "RH"], missing=[-200])
    table = np.array([row for row in rows if row])
    regressors = np.column_stack([np.ones(len(table)), table[:, 1:]])
    coefficients = np.linalg.lstsq(regressors, table[:, 0])[0]
    assert len(table) == 7344
    assert coefficients[[0, 1, 7]] == pytest.approx([-4.09862, 0.00170607, 0.00147514], rel=1e-5)


@pytest.mark.parametrize(
    ("name", "x"), [("Longley", "x1"), ("Filip", "x"), ("Norris", "x"), ("NoInt1", "x")]
)
def test_nist_files_by_name_and_by_number(name, x):
    path = PUBLIC_DATA / "nist_strd" / f"{name}.dat"
    expected = np.loadtxt(path, skiprows=60, usecols=(0, 1)).tolist()
    assert list(read_rows(str(path), ["y", x])) == expected
    assert list(read_rows(str(path), [1, 2])) == expected
