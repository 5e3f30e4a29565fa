"""An error from a request means that the coordinator has not carried it out, and never will."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from dremnet import RunError
from dremnet.coordinator.record import requests


@pytest.fixture(autouse=True)
def _short_patience(monkeypatch):
    monkeypatch.setattr(requests, "_PATIENCE", 0.5)


def test_a_request_that_nobody_takes_is_withdrawn(tmp_path):
    with pytest.raises(RunError, match="No coordinator answers"):
        requests.ask(tmp_path, {}, print)
    assert not list(tmp_path.iterdir())


def test_a_request_waits_its_turn_for_as_long_as_the_coordinator_lives(tmp_path, monkeypatch):
    monkeypatch.setattr(requests, "_sign_of_life", lambda _: time.monotonic_ns())
    with ThreadPoolExecutor() as pool:
        asking = pool.submit(requests.ask, tmp_path, {}, print)
        with pytest.raises(TimeoutError):
            asking.result(timeout=1)
        while not asking.done():
            for name, _ in requests.take_requests(tmp_path):
                requests.give_answer(tmp_path, name, "done")
    assert asking.result() == "done"


def test_a_change_on_record_is_no_error_though_the_coordinator_then_dies(tmp_path, monkeypatch):
    def take_and_die(folder):
        for name, _ in requests.take_requests(folder):
            requests.give_receipt(folder, name, "done")

    monkeypatch.setattr(requests, "_sign_of_life", take_and_die)
    said = []
    assert requests.ask(tmp_path, {}, said.append) == "done"
    assert "on record, but its round has not begun" in said[-1]
