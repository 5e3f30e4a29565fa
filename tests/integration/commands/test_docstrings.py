"""Each public name explains its arguments or fields, and has an example that runs."""

import dataclasses
import inspect
import re
import textwrap
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import dremnet
from dremnet.workflows.sample import write_sample


def section(name, title):
    text = inspect.cleandoc(getattr(dremnet, name).__doc__ or "")
    found = re.search(rf"^{title}:\n((?:(?: .*)?(?:\n|$))+)", text, re.MULTILINE)
    return textwrap.dedent(found[1]) if found else ""


def explained(name, title):
    heads = re.findall(r"^\**(\w[\w, ]*): \S", section(name, title), re.MULTILINE)
    return {word for head in heads for word in head.split(", ")}


@pytest.mark.parametrize("name", dremnet.__all__)
def test_arguments_and_fields_are_explained(name):
    thing = getattr(dremnet, name)
    if inspect.isfunction(thing):
        assert explained(name, "Args") == set(inspect.signature(thing).parameters)
    elif dataclasses.is_dataclass(thing) or issubclass(thing, tuple):
        fields = {field for field in inspect.get_annotations(thing) if not field.startswith("_")}
        assert fields <= explained(name, "Attributes")
    else:
        assert issubclass(thing, Exception) or explained(name, "Attributes")


@pytest.mark.parametrize("name", dremnet.__all__)
def test_the_example_runs(name, plug_in, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_sample(Path("sites"))
    example = section(name, "Example")
    assert "dremnet." in example
    given = {"dremnet": dremnet, "np": np, "Path": Path, "NamedTuple": NamedTuple}
    exec(example, given | {"__name__": "__main__"})
