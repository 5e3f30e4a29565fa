"""The folder of a stress test: its numbers, its worst case, and the network coloured by harm."""

import json
from pathlib import Path

import numpy as np

from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.record.ownership import prepare_folder
from dremnet.coordinator.scenario import Scenario, scenario_toml
from dremnet.display.figures.rendering import render_all
from dremnet.display.figures.style import house_style
from dremnet.display.figures.topology import draw_harm
from dremnet.node.common.files import replacing
from dremnet.node.common.plugins import wrap_errors
from dremnet.simulator.cluster import worker_pool
from dremnet.simulator.simulation import Study
from dremnet.workflows.stress import Stress, stress_test, with_faults

FILES = ("stress.json", "worst.toml", "figure-harm.png", "figure-harm.pdf")


def run_stress(
    scenario: Scenario,
    failures: int,
    budget: int,
    study: Study,
    observer: Observer,
    folder: Path | None,
) -> Stress:
    if folder:
        prepare_folder(folder, study.overwrite, FILES)
    with worker_pool(study.jobs, study.scheduler) as workers:
        result = stress_test(scenario, failures, budget, study, workers, observer)
    if folder:
        _write(result, folder)
    return result


def _write(result: Stress, folder: Path) -> None:
    """Write the folder. In the figure, each sensor and link has the harm of its worst case."""
    sensors, links = np.full(result.scenario.sensors, np.nan), dict[tuple[int, int], float]()
    for case in reversed(result.cases):
        for fault in case.faults:
            if "node" in fault:
                sensors[fault["node"] - 1] = case.harm
            else:
                links[tuple(fault["links"][0])] = case.harm
    others = result.failures - 1
    what = "factor on the MSE if it fails" + f",\nwith the worst {others} more" * bool(others)
    with house_style():
        (figure,) = render_all([draw_harm(result.scenario, sensors, links, what)])
    worst = scenario_toml(with_faults(result.scenario, result.cases[0].faults))
    contents = json.dumps(result.as_dict(), indent=2).encode(), worst.encode(), *figure
    for name, content in zip(FILES, contents, strict=True):
        with wrap_errors(f"Writing in {folder}"), replacing(folder / name) as file:
            file.write(content)
