"""`dremnet check`: will a scenario converge, and if not, what would help."""

import json

import click
from rich.table import Table
from rich.text import Text

from dremnet.cli.options import takes_scenario
from dremnet.cli.terminal import console, say
from dremnet.coordinator.scenario import Scenario
from dremnet.diagnosis import Diagnosis, diagnose
from dremnet.diagnosis.findings import NOT_TRIED
from dremnet.display.scene.labels import count
from dremnet.node.common.output import printable

_COLOURS = {"ok": "green", "warning": "yellow", "error": "red"}


@click.command("check")
@takes_scenario
@click.option("--json", "as_json", is_flag=True, help="Print the findings as JSON.")
@click.option("--thorough", is_flag=True, help="Examine 20 times as much of a long scenario.")
def check(scenario: Scenario, as_json: bool, thorough: bool) -> None:
    """Tell whether the sensors of SCENARIO will find θ, and how fast.

    The command tests the weights, the graphs, the regressors and the step size, and then simulates
    the scenario with its faults. For each problem it tries remedies, and prints the --set flags of
    those that help.

    The exit status is 1 if it finds an error, and 0 if it finds only warnings or nothing.
    """
    diagnosis = diagnose(scenario, thorough)
    if as_json:
        click.echo(json.dumps(diagnosis.as_dict(), indent=2))
    else:
        _show(diagnosis)
    if not diagnosis.ok:
        raise SystemExit(1)


def _show(diagnosis: Diagnosis) -> None:
    table = Table.grid(padding=(0, 2))
    for width in (7, 12):
        table.add_column(no_wrap=True, min_width=width)
    table.add_column(overflow="fold")
    for topic, severity, message, advice, _ in diagnosis.findings:
        remedy = None if advice == NOT_TRIED else advice
        if console.is_terminal:
            text = Text(printable(message))
            if remedy:
                text.append(f"\n→ {printable(remedy)}", style="bold")
            table.add_row(Text(severity, style=_COLOURS[severity]), topic, text)
        else:  # unbroken lines, for grep
            say(f"{severity:7}  {topic:12}  {message}")
            if remedy:
                say(f"{'':23}→ {remedy}")
    if console.is_terminal:
        console.print(table)
    warnings = sum(finding.severity == "warning" for finding in diagnosis.findings)
    verdict = "Nothing found keeps it from converging" if diagnosis.ok else "It cannot converge"
    errors = {finding.topic for finding in diagnosis.findings if finding.severity == "error"}
    if errors == {"rate"}:
        verdict = "It does not converge in its rounds"
    if diagnosis.ok and any(finding.serious for finding in diagnosis.findings):
        verdict = "It will run, but see the warnings before you trust the result"
    elif diagnosis.ok and warnings:
        verdict += f" ({count(warnings, 'warning')})"
    say()
    say(f"{diagnosis.name}: {verdict}.", None if diagnosis.ok else "red")
