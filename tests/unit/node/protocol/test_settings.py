"""Reading TOML: keys that would take hours are refused, and all other text is left alone."""

import tomllib

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

import dremnet
from dremnet.coordinator.scenario.overrides import parse_assignment
from dremnet.node.protocol.settings import Settings, read_toml

DOTTED = ".".join("a" * 40)
texts = st.lists(st.sampled_from([DOTTED, *"\"'\\#\n. ", '"""', "'''"]), max_size=8).map("".join)


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "[[{}]]", "x = [{{ {} = 1 }}]"])
@pytest.mark.parametrize("part", ["a", ' "a.#" ', "'\"'"])
def test_a_key_of_200_000_parts_is_refused_in_a_file_and_in_settings(form, part, tmp_path):
    text = form.format(".".join([part] * 200_000))
    (tmp_path / "deep.toml").write_text(text)
    with pytest.raises(dremnet.InputError, match="more than 32 dotted parts"):
        dremnet.load_scenario(tmp_path / "deep.toml")
    with pytest.raises(ValueError, match="more than 32 dotted parts"):
        Settings.from_toml(text)


@pytest.mark.parametrize("form", ["{}=1", "estimator={{ {} = 1 }}"])
def test_it_is_refused_in_a_change_too_and_not_quoted_whole(form):
    with pytest.raises(dremnet.InputError, match="more than 32 dotted parts") as refusal:
        change = parse_assignment(form.format(".".join("a" * 200_000)))
        dremnet.load_scenario("example1", dict([change]))
    assert len(str(refusal.value)) < 300


@given(st.dictionaries(texts, texts, max_size=3), st.booleans(), texts)
def test_only_the_dots_of_a_key_count(table, multiline, literal):
    text = tomli_w.dumps(table, multiline_strings=multiline) + f"# {DOTTED} '\n"
    if "'''" not in literal:
        text += f"z = '''{literal}'''\n"
    assert read_toml(text) == tomllib.loads(text)
    with pytest.raises(ValueError, match="dotted parts"):
        read_toml(f"{text}{DOTTED} = 1")


@pytest.mark.parametrize("text", ['x = { "$bytes" = 1 }', 'x = { "$pairs" = 1 }'])
def test_a_damaged_special_form_is_an_error_like_any_other(text):
    with pytest.raises(ValueError, match="must hold"):
        read_toml(text)
