"""Each row of a followed log is read once, whatever is done to its files."""

import gzip
import os
import random
import shutil

import pytest

from support.feeds import Reader, append, lines
from support.processes import wait_until


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log.csv"


@pytest.fixture
def reader(log):
    made = Reader(log, follow=True)
    yield made
    made.stop()


def rotate(log, copies=False, packs=False):
    """As logrotate does, with or without `copytruncate` and `compress`."""
    for number in range(30, 0, -1):
        for ending in ("", ".gz"):
            if (old := log.with_name(f"log.csv.{number}{ending}")).exists():
                old.rename(log.with_name(f"log.csv.{number + 1}{ending}"))
    first = log.with_name("log.csv.1")
    if copies:
        shutil.copyfile(log, first)
        os.truncate(log, 0)
    else:
        log.rename(first)
    if packs:
        packed = log.with_name("log.csv.1.gz")
        packed.write_bytes(gzip.compress(first.read_bytes()))
        shutil.copystat(first, packed)
        first.unlink()


@pytest.mark.parametrize("packs", [False, True])
@pytest.mark.parametrize("copies", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_rotations_and_restarts_in_any_order(log, reader, seed, copies, packs):
    chance, count, is_up = random.Random(seed), 5, True
    log.with_name("log.csv.1").write_bytes(lines([-1]))  # from before the first start
    log.with_name("log-2.csv").write_bytes(lines([-2]))  # another sensor's
    log.write_bytes(lines(range(count)))
    reader.start()
    reader.expect(range(count))
    for _ in range(10):
        if is_rotated := chance.random() < 0.5:
            rotate(log, copies, packs)
        more = chance.choice([1, 3, 600])
        append(log, lines(range(count, count + more), "a,y\n" * is_rotated))
        count += more
        if chance.random() < 0.4:
            reader.stop() if is_up else reader.start()
            is_up = not is_up
        if is_up and chance.random() < 0.5:
            reader.expect(range(count))
    if not is_up:
        reader.start()
    reader.expect(range(count))
    assert reader.queue.bad_lines == 0


def test_a_writer_may_go_on_in_the_renamed_file(log, reader):
    log.write_bytes(lines([1]))
    reader.start()
    reader.expect([1])
    rotate(log)
    log.touch()
    for last in (2, 3):
        append(log.with_name("log.csv.1"), lines([last], ""))
        reader.expect(range(1, last + 1))
    append(log, b"y,a\n8,4\n")
    reader.expect([1, 2, 3, 4])


def test_half_a_line_is_finished_after_a_restart(log, reader):
    log.write_bytes(lines([1]) + b"12")
    reader.start()
    reader.expect([1])
    reader.stop()
    append(log, b"3,246\n")
    reader.start()
    reader.expect([1, 123])


def test_a_truncation_is_seen_though_the_log_is_longer_again(log, reader):
    log.write_bytes(lines([1]) + b"7,1")
    reader.start()
    reader.expect([1])
    reader.stop()
    log.write_bytes(lines([2, 3, 4]))
    reader.start()
    reader.expect([1, 2, 3, 4])
    assert reader.queue.bad_lines == 1
    assert "truncated" in reader.warnings[0]


def test_a_log_that_is_replaced_by_a_longer_copy_goes_on(log, reader):
    log.write_bytes(lines([1]))
    reader.start()
    reader.expect([1])
    log.with_name("draft").write_bytes(lines([1, 2]))
    log.with_name("draft").replace(log)
    reader.expect([1, 2])


def test_a_log_that_lost_its_end_is_not_counted_again(log, reader):
    log.write_bytes(lines(range(1000)))
    reader.start()
    reader.expect(range(1000))
    reader.stop()
    log.write_bytes(lines(range(900)))
    reader.start()
    wait_until(lambda: reader.warnings, "a warning")
    append(log, lines([1000], ""))
    reader.expect(range(1001))


@pytest.mark.parametrize("count", [3, 20_000])
def test_without_its_state_a_sensor_skips_what_it_may_have_counted(log, reader, count):
    log.write_bytes(lines(range(count)) + b"5")
    reader.start(state_is_lost=True)
    append(log, b"0,100\n")
    reader.expect([50])
    assert "skipped" in reader.warnings[0]


def test_a_log_may_appear_later(log, reader):
    reader.start()
    log.write_bytes(lines([1]))
    reader.expect([1])
