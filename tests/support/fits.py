"""A whole fit in this process, for studies of thousands. Only the network is left out."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from dremnet.coordinator.metrics.sites import final_reports
from dremnet.node.data.counting.intakes import FileIntake
from dremnet.node.protocol.codec import pack_floats
from dremnet.node.protocol.messages import Farewell
from dremnet.node.rounds.history import Snapshot
from dremnet.node.rounds.intake import Place
from dremnet.regression.fitting import read_fit
from dremnet.regression.frames import as_files
from dremnet.regression.scenario import fit_scenario


def quick_fit(folder, frames, y, x, **options):
    """Each site must have no more rows than one round takes."""
    source = {"y": y, "regressors": x, **options}
    with as_files(frames, source, folder, True) as paths:
        return _fit(fit_scenario(paths, source, {}), folder)


def _fit(scenario, folder):
    algorithm, setup, intakes, summaries = scenario.round_step().algorithm, scenario.setup(), {}, []
    for sensor, path in enumerate(scenario.source.files, 1):
        intake = FileIntake(replace(setup, sensors=np.array([sensor])), path)
        block, place = intake.take(1, Place())
        intakes[sensor] = intake, place
        summaries.append(block.inputs.summary[0, 0, 0])
    state = algorithm.start(np.zeros(scenario.dimension))._replace(summaries=np.array(summaries))
    theta, farewells = algorithm.estimate(state), {}
    for sensor, (intake, place) in intakes.items():
        results = intake.results(Snapshot(1, state, pack_floats(theta), place), [], algorithm)
        farewells[sensor] = Farewell(results.as_numbers(), *intake.description())
    summary = final_reports(scenario, SimpleNamespace(state_lost={}), farewells, {})
    summary |= {"caveats": [], "estimates": {str(sensor): theta.tolist() for sensor in intakes}}
    return read_fit(scenario, summary, folder)
