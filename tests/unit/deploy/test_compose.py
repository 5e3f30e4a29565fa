"""What `dremnet compose` writes, and what its first container prepares. No engine is needed."""

import os
import tomllib
from pathlib import Path

import pandas as pd
import pytest
import yaml

import dremnet
from dremnet.cli.container import mismatch
from dremnet.deploy.docker_files import compose_file
from dremnet.deploy.image import prepare_image
from dremnet.deploy.layout import give_to_host, writer_of
from dremnet.deploy.members import Deployment
from dremnet.deploy.preparation import provide_keys
from dremnet.node.common.errors import InputError
from dremnet.node.transport.keys import read_key
from dremnet.topologies.bundled import bundled_scenarios

from support.places import CHECKOUT
from support.scenarios import save, small

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give files away")


def test_the_committed_file_is_the_output_for_example1(shell, tmp_path):
    committed = (CHECKOUT / "docker-compose.yml").read_text()
    assert shell.run("compose", "example1", cwd=CHECKOUT) == committed
    assert not (tmp_path / "cache").exists()


def test_a_changed_scenario_gets_an_image_of_its_own_and_the_same_one_keeps_it():
    scenario = dremnet.load_scenario("example1", rounds=5)
    image = prepare_image(scenario)
    assert prepare_image(scenario) == image
    assert prepare_image(dremnet.load_scenario(scenario, seed=9)).tag != image.tag
    assert dremnet.load_scenario(Path(image.context, "scenario.toml")).resolved == scenario.resolved


def test_a_cache_that_cannot_be_written_is_named_with_the_remedy(tmp_path):
    (tmp_path / "cache").touch()
    with pytest.raises(InputError, match="Set XDG_CACHE_HOME"):
        prepare_image(dremnet.load_scenario(small()))


@pytest.mark.parametrize("text", ['a: "b" #c\\', "${HOME} $x", "two\nlines\u2028\x7f\x85", "é😀"])
def test_a_user_s_text_stays_text(text):
    scenario = dremnet.load_scenario(small(sensors=1, name=text))
    run = Deployment(scenario, prepare_image(scenario), [f"/{text}"], service=False)
    services = yaml.safe_load(compose_file(run))["services"]
    assert list(services) == ["setup", "coordinator", "sensor-1", "view"]
    assert services["sensor-1"]["volumes"][-1]["source"] == f"/{text}".replace("$", "$$")


def test_a_scenario_with_other_sensors_is_refused_with_a_remedy_that_fits():
    assert "dremnet compose partition > compose.yaml" in mismatch("partition", 4)
    for name in bundled_scenarios():
        assert mismatch(name, dremnet.load_scenario(name).sensors) is None


def test_in_a_stack_each_member_has_only_its_own_secret_and_data(shell, tmp_path):
    for name in ("a.csv", "b.csv"):
        (tmp_path / name).write_text("x,y\n1,2\n")
    source = {"kind": "files", "files": ["a.csv", "b.csv"], "y": "y", "regressors": ["x"]}
    scenario = save(tmp_path, {"source": source, "topology": {"kind": "ring"}})
    stack = yaml.safe_load(shell.run("compose", scenario, "--swarm"))
    assert list(stack["services"]) == ["coordinator", "sensor-1", "sensor-2"]
    for name, service in stack["services"].items():
        (secret,) = service["secrets"]
        assert stack["secrets"][secret["source"]] == {
            "file": f"./keys/{name}.key",
            "name": f"dremnet-{name}-${{DREMNET_KEY_SET:-0}}",
        }
        assert (secret["target"], secret["mode"]) == (f"/keys/{name}.key", 0o400)
    _, mount = stack["services"]["sensor-2"]["volumes"]
    assert (mount["source"], mount["read_only"]) == (str(tmp_path / "b.csv"), True)

    (tmp_path / "a.csv").chmod(0o600)
    assert f"who cannot read {tmp_path / 'a.csv'}" in shell.run("compose", scenario)
    (tmp_path / "b.csv").unlink()
    assert "b.csv" in shell.run("compose", scenario, status=2)


@needs_root
def test_keys_are_kept_until_the_set_is_incomplete(tmp_path):
    homes = [tmp_path / name for name in ("coordinator", "sensor-1", "sensor-2")]
    for home in homes:
        home.mkdir()
    assert [provide_keys(tmp_path, n, (7, 7)) for n in (1, 1, 2, 2, 1)] == [1, 0, 1, 0, 0]
    (homes[2] / "sensor-2.key").write_text("{")
    assert provide_keys(tmp_path, 2, (7, 7))
    coordinator, *sensors = (read_key(home, member) for member, home in enumerate(homes))
    assert coordinator.sensors == tuple(key.public for key in sensors)
    files = [path.stat() for home in homes for path in home.iterdir()]
    assert [(f.st_uid, f.st_mode & 0o777) for f in files] == [(7, 0o600), *[(10001, 0o600)] * 2]


@needs_root
@pytest.mark.parametrize(
    ("project_owner", "runs_owner", "root_is_real", "writer"),
    [(1000, 0, True, 1000), (1000, 1001, True, 1001), (0, 0, True, 10001), (0, 0, False, 0)],
    ids=["made by the engine", "there before", "root's", "rootless engine"],
)
def test_the_coordinator_writes_as_someone_whose_files_the_user_can_delete(
    tmp_path, project_owner, runs_owner, root_is_real, writer
):
    (runs := tmp_path / "runs").mkdir()
    os.chown(tmp_path, project_owner, project_owner)
    os.chown(runs, runs_owner, runs_owner)
    for _ in ("first up", "second up"):
        give_to_host(runs, tmp_path, root_is_real)
        assert writer_of(runs) == (writer, writer)


def test_the_installed_dockerfile_is_a_true_copy_of_the_checkouts():
    context = Path(prepare_image(dremnet.load_scenario(small())).context)
    assert (context / "Dockerfile").read_text() == (CHECKOUT / "Dockerfile").read_text()
    assert not (CHECKOUT / "dremnet/deploy/assets/Dockerfile").is_symlink()


def libraries_in(context):
    lines = Path(context, "dremnet/deploy/assets/requirements.txt").read_text().splitlines()
    return {line for line in lines if not line.startswith("#")}


def test_the_image_has_the_package_s_libraries_but_for_matplotlib():
    needed = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["dependencies"]
    on_the_host = ("fonttools", "matplotlib", "pyyaml")
    assert libraries_in(CHECKOUT) == {line for line in needed if not line.startswith(on_the_host)}


@pytest.mark.parametrize(("form", "added"), [("csv", []), ("parquet", ["pyarrow"])])
def test_only_an_image_for_parquet_files_has_their_library(tmp_path, form, added):
    getattr(pd.DataFrame({"PAR1": [1.0], "y": [2.0]}), f"to_{form}")(tmp_path / "a", index=False)
    source = {"kind": "files", "files": [str(tmp_path / "a")], "y": "y", "regressors": ["PAR1"]}
    image = prepare_image(dremnet.load_scenario({"source": source, "topology": {"kind": "ring"}}))
    more = libraries_in(image.context) - libraries_in(CHECKOUT)
    assert [line.partition(">")[0] for line in more] == added


def test_a_plugin_s_image_has_its_neighbours_however_it_imports_them(shell, tmp_path):
    needed = {
        "own.py": """
import importlib
import dremnet
from loose import helper
from kit import *
importlib.import_module("by_" + "name")
class Own(dremnet.Estimator, kind="own"):
    def adapt(self, theta, phi, y, alpha):
        import late
        return theta
""",
        "by_name.py": "def later():\n    import its_own",
        "its_own.py": "",
        "late.py": "",
        "loose/helper.py": "",  # in a package without __init__.py
        "kit/__init__.py": "__all__ = ['part']",
        "kit/part.py": "def later():\n    from .deep.inner import thing",
        "kit/deep/__init__.py": "",
        "kit/deep/inner.py": "from ..other import thing",
        "kit/other/__init__.py": "thing = 1",
    }
    for name, text in (needed | {"unrelated.py": "", "loose/unrelated.py": ""}).items():
        (tmp_path / "mine" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "mine" / name).write_text(text)
    own = "--plugin", tmp_path / "mine" / "own.py", "--set", 'estimator={kind="own"}'
    shell.run("compose", "example1", *own)
    (home,) = (tmp_path / "cache").glob("dremnet/*/plugin-1")
    assert {file.relative_to(home).as_posix() for file in home.rglob("*.py")} == set(needed)
    assert "3 rounds" in shell.run("run", "example1", "--rounds", "3", *own)
