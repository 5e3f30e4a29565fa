"""Each row of a followed log is read once, whatever is done to its files."""

import lzma
import os
import random
import shutil
import time

import numpy as np
import pytest

from support.feeds import Reader, append, copy_folder, lines, rotate
from support.processes import wait_until


@pytest.fixture
def log(tmp_path):
    (tmp_path / "logs").mkdir()
    return tmp_path / "logs" / "log.csv"


@pytest.fixture
def reader(log):
    made = Reader(log, follow=True)
    yield made
    made.stop()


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
            rotate(log, copies, chance.choice([".gz", ".xz", ".bz2"]) * packs)
        more = chance.choice([1, 3, 600])
        append(log, lines(range(count, count + more), "a,y\n" * is_rotated))
        count += more
        for path in log.parent.iterdir():
            os.utime(path, (chance.uniform(0, 4e9),) * 2)
        if not is_up and chance.random() < 0.5:
            copy_folder(log.parent)
        if chance.random() < 0.4:
            reader.stop() if is_up else reader.start()
            is_up = not is_up
        if is_up and chance.random() < 0.5:
            reader.expect(range(count))
    if not is_up:
        reader.start()
    reader.expect(range(count))
    assert (reader.queue.bad_lines, reader.warnings) == (0, [])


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


def read_and_rotate(log, reader, *parts):
    """Each part is read as a file of its own, and then the sensor stops."""
    log.touch()
    reader.start()
    for index, part in enumerate(parts):
        if index:
            rotate(log)
        log.write_bytes(lines(part))
        reader.expect(range(part.stop))
    reader.stop()


def test_a_pattern_is_read_in_order_of_name_and_an_earlier_day_may_grow(tmp_path):
    reader = Reader(tmp_path / "day-*.csv", follow=True)
    (tmp_path / "day-8.csv.xz").write_bytes(lzma.compress(lines([0, 1])))
    (tmp_path / "day-9.csv").write_bytes(lines([2]) + b"4")
    (tmp_path / "day-10.csv").write_bytes(b"y,a\n6,3\n")
    reader.start()
    reader.expect(range(4))
    reader.stop()
    reader.start()
    append(tmp_path / "day-9.csv", b",8\n")  # the clock has gone back
    reader.expect(range(5))
    append(tmp_path / "day-10.csv", b"10,5\n")
    reader.expect(range(6))
    (tmp_path / "day-7.csv").write_bytes(lines([6]))
    reader.expect(range(7))
    reader.stop()
    assert reader.caveats == {}


def test_a_dated_name_may_be_older_than_those_before_it(log, reader):
    read_and_rotate(log, reader, range(3))
    for day, part in ((20, range(3, 6)), (19, range(6, 9)), (18, range(9, 12))):
        log.rename(log.with_name(f"log.csv-202401{day}"))
        log.write_bytes(lines(part))
    reader.start()
    wait_until(lambda: sorted(reader.rows) == [[n, 2 * n] for n in range(12)], lambda: reader.rows)
    assert reader.warnings == []


def test_a_logger_may_count_upwards(log, reader):
    reader.start()
    for number in range(5):
        log.write_bytes(lines([number]))
        if number < 2:
            reader.expect(range(number + 1))
        if number == 1:
            reader.stop()
        log.rename(f"{log}.{number + 1}")
    reader.start()
    reader.expect(range(5))
    assert reader.caveats == {}


@pytest.mark.parametrize("is_up", [False, True])
@pytest.mark.parametrize("name", ["log.csv", "log.csv.1", "log.csv.2"])
def test_a_file_that_is_edited_does_not_count_twice(log, reader, name, is_up):
    read_and_rotate(log, reader, range(9), range(9, 18), range(18, 27))
    if is_up:
        reader.start()
    rows = log.with_name(name).read_bytes().splitlines(keepends=True)
    log.with_name("draft").write_bytes(b"".join(rows[:5] + rows[6:]))
    log.with_name("draft").replace(log.with_name(name))
    if not is_up:
        reader.start()
    wait_until(lambda: reader.caveats == {"log": 1}, lambda: reader.warnings)
    append(log, lines([27], ""))
    reader.expect(range(28))


def test_a_copy_that_is_kept_beside_the_log_adds_nothing(log, reader):
    read_and_rotate(log, reader, range(3))
    shutil.copy(log, f"{log}-20240101")
    append(log, lines([3], ""))
    shutil.copy(log, f"{log}-20240102")
    append(log, lines([4], ""))
    rotate(log)
    for last in (5, 6):
        append(log, lines([last]))
        reader.start()
        reader.expect(range(last + 1))
        reader.stop()
    assert reader.warnings == []


def test_a_damaged_archive_costs_only_its_own_rows_and_says_so(log, reader):
    read_and_rotate(log, reader, range(3))
    for part in ([-1], [3]):
        rotate(log, packing=".xz")
        log.write_bytes(lines(part))
    os.truncate(f"{log}.1.xz", 30)
    reader.start()
    reader.expect(range(4))
    assert reader.caveats == {"log": 1} and "cannot be opened or unpacked" in reader.warnings[0]


def test_a_new_run_reads_what_the_former_one_read_and_counts_what_is_gone(log, reader):
    log.with_name("log.csv.1").write_bytes(lines([-1]))  # from before the first start
    read_and_rotate(log, reader, range(4), range(4, 6), range(6, 9))
    log.with_name("log.csv.2").unlink()
    again = Reader(log, follow=True)
    again.start(former_runs=[reader.queue.since(9)])
    again.expect(range(4, 9))
    again.stop()
    assert again.caveats == {"former-run": 4}


def test_the_former_run_of_another_log_is_no_concern(log, reader, tmp_path):
    read_and_rotate(log, reader, range(4))
    (tmp_path / "other.csv").write_bytes(lines([7]))
    (tmp_path / "other.csv.1").write_bytes(lines([6]))
    other = Reader(tmp_path / "other.csv", follow=True)
    other.start(former_runs=[reader.queue.since(4)])
    other.expect([7])
    other.stop()
    assert other.caveats == {}


def test_a_range_may_be_added_at_a_restart(log, reader):
    read_and_rotate(log, reader, range(3))
    append(log, lines([77, 3], ""))
    ranged = Reader(log, follow=True, range=["a=0:50"])
    ranged.queue = reader.queue
    ranged.start()
    wait_until(lambda: ranged.rows[-1] == [3, 6], lambda: ranged.warnings)
    ranged.stop()
    assert np.isnan(ranged.rows[3]).all() and len(ranged.rows) == 5


@pytest.mark.parametrize("header", ["p,q\n", "Größe,error\n", "# p,q\n"])
def test_no_row_is_taken_under_a_header_that_is_not_recognised(log, reader, header):
    read_and_rotate(log, reader, range(3))
    rotate(log)
    log.write_bytes(lines([8, 9], header))
    reader.start()
    wait_until(lambda: reader.caveats == {"header": 2}, lambda: (reader.rows, reader.warnings))
    reader.stop()
    reader.start()
    append(log, lines([10], "") + lines([3]))
    reader.expect(range(4))
    assert reader.caveats == {"header": 3}


def test_a_log_that_was_given_any_other_name_is_finished(log, reader):
    read_and_rotate(log, reader, range(3))
    append(log, lines([3], ""))
    log.rename(f"{log}.bak")
    log.write_bytes(lines([4]))
    reader.start()
    reader.expect(range(5))
    assert reader.warnings == []


@pytest.mark.parametrize("is_up", [False, True])
def test_a_log_of_only_a_header_gets_rows_and_is_moved_away(log, reader, tmp_path, is_up):
    log.write_bytes(lines([]) + b"ERR\n")
    reader.start()
    wait_until(lambda: reader.queue.bad_lines, "the first read")
    if not is_up:
        reader.stop()
    append(log, lines([0], ""))
    log.rename(tmp_path / "away")
    log.write_bytes(lines([]) + b"ERR\n" + lines([1], ""))
    if not is_up:
        reader.start()
    reader.expect([0, 1] if is_up else [1])
    assert reader.caveats == ({} if is_up else {"log": 1})


def test_an_edited_copy_that_is_read_beside_the_log_counts_once(log, reader):
    log.with_name("log.csv.old").write_bytes(lines(range(40)))
    log.write_bytes(lines([*range(10), *range(15, 42)]))
    reader.start(starts_over=True)
    reader.expect(range(42))
    assert reader.caveats == {"overlap": 1} and "log.csv begins or ends" in reader.warnings[0]


def test_files_that_begin_alike_by_chance_may_be_accepted(log):
    log.with_name("log.csv.1").write_bytes(lines([0, 0, 0, 1]))
    log.write_bytes(lines([0, 0, 0, 2]))
    reader = Reader(log, follow=True, accept=["repeat"])
    reader.start(starts_over=True)
    reader.expect([0, 0, 0, 1, 0, 0, 0, 2])
    reader.stop()


SAVED_AGAIN = {
    "line ends": lambda text: text.replace(b"\n", b"\r\n"),
    "byte-order mark": lambda text: b"\xef\xbb\xbf" + text,
    "delimiter and zeros": lambda text: text.replace(b",", b".0;").replace(b"a.0", b"a"),
    "without its first rows": lambda text: b"a,y" + text[text.index(b"\n30,") :],
}


@pytest.mark.parametrize("is_up", [False, True])
@pytest.mark.parametrize("change", SAVED_AGAIN)
def test_a_log_that_is_saved_again_goes_on_after_its_last_row(log, reader, change, is_up):
    log.write_bytes(lines(range(60)))
    reader.start()
    reader.expect(range(60))
    if not is_up:
        reader.stop()
    log.with_name("draft").write_bytes(SAVED_AGAIN[change](lines(range(70))))
    log.with_name("draft").replace(log)
    if not is_up:
        reader.start()
    reader.expect(range(70))
    assert reader.caveats == {"log": 1}


@pytest.mark.parametrize("at_first", [0, 200])
def test_a_log_that_is_slowly_overwritten_by_its_copy_counts_once(log, reader, at_first):
    log.write_bytes(lines(range(100)))
    reader.start()
    reader.expect(range(100))
    log.write_bytes((copy := lines(range(110)))[:at_first])
    time.sleep(1)  # The copy stalls for longer than a rotation may take.
    append(log, copy[at_first:])
    reader.expect(range(110))
    assert reader.caveats == {}


def test_rows_whose_header_is_gone_are_counted_as_left_out(log, reader):
    log.with_name("log.csv.1").write_bytes(lines(range(60), ""))
    log.write_bytes(lines([60]))
    reader.start(starts_over=True)
    reader.expect([60])
    assert reader.caveats == {"header": 60}


def test_a_format_that_changes_has_a_caveat_and_a_stray_bad_line_is_not(log, reader):
    log.write_bytes(lines(range(200)) + b"ERR\n" * 5 + lines([200], ""))
    reader.start()
    reader.expect(range(201))
    assert reader.caveats == {}
    append(log, b"7,14,ok\n" * 400 + lines([201], ""))
    reader.expect(range(202))
    assert reader.caveats["bad-lines"] in range(400, 406)


@pytest.mark.parametrize("half", [3, 30_000])
def test_a_restart_with_other_flags_keeps_to_the_latest_header(log, reader, half):
    swapped = [b"%d,%d\n" % (2 * a, a) for a in range(half, 2 * half + 1)]
    log.write_bytes(lines(range(half)) + b"y,a\n" + b"".join(swapped[:-1]))
    reader.start()
    reader.expect(range(2 * half))
    reader.stop()
    append(log, swapped[-1])
    ranged = Reader(log, follow=True, range=["a=0:1e6"])
    ranged.queue = reader.queue
    ranged.start()
    ranged.expect(range(2 * half + 1))
    ranged.stop()


def timed_lines(steps, header="time,a,y\n"):
    return (header + "".join(f"{t},{t + 11},{t + 21}\n" for t in steps)).encode()


def holding_first_rows(log):
    """A stopped reader with lags, whose three rows have yet to show the step of their clock."""
    reader = Reader(log, follow=True, regressors=["lag(y,1)", "a"])
    log.write_bytes(timed_lines(range(3)))
    reader.start()
    wait_until(lambda: reader.offset == log.stat().st_size, "the first read")
    reader.stop()
    assert reader.rows == []
    return reader


def test_rows_that_wait_for_their_step_count_once_if_the_log_is_edited(log):
    reader = holding_first_rows(log)
    log.write_bytes(timed_lines(range(6), "time, a, y\n"))
    reader.start()
    wait_until(lambda: [25, 16, 26] in reader.rows, "the last row")
    reader.stop()
    assert reader.rows[1:] == [[t + 20, t + 11, t + 21] for t in range(1, 6)]


@pytest.mark.parametrize("is_rotated", [False, True])
def test_rows_that_wait_for_their_step_count_once_after_a_restart_with_other_flags(log, is_rotated):
    ranged = Reader(log, follow=True, regressors=["lag(y,1)", "a"], range=["a=0:99"])
    ranged.queue = holding_first_rows(log).queue
    if is_rotated:
        rotate(log)
    append(log, timed_lines(range(3, 8), "time,a,y\n" * is_rotated))
    ranged.start()
    wait_until(lambda: [27, 18, 28] in ranged.rows, "the last row")
    ranged.stop()
    assert ranged.rows[1:] == [[t + 20, t + 11, t + 21] for t in range(1, 8)]
    assert ranged.queue.bad_lines == 0


def test_rows_that_wait_for_their_step_are_told_of_if_other_flags_cost_them(log):
    ranged = Reader(log, follow=True, regressors=["lag(y,1)", "a"], range=["a=0:99"])
    ranged.queue = holding_first_rows(log).queue
    log.write_bytes(timed_lines(range(3, 8)))
    ranged.start()
    wait_until(lambda: [27, 18, 28] in ranged.rows, "the last row")
    ranged.stop()
    assert (len(ranged.rows), ranged.queue.bad_lines) == (5, 3)
