"""Following what `dremnet check` advises, as a user would."""

import re
import shlex

from dremnet.coordinator.scenario.overrides import parse_assignment


def advised_changes(diagnosis):
    """For each remedy in words, the changes that its flags make and the MSE that it claims."""
    for remedy in dict.fromkeys(finding.remedy or "" for finding in diagnosis.findings):
        if "--set" in remedy:
            flags, mse = re.search(r"Use (.*), which reached (\S+) by round .*", remedy).groups()
            changes = dict(map(parse_assignment, shlex.split(flags)[1::2]))
            yield changes, float(mse.replace(",", ""))
