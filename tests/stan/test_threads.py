import signal
import subprocess
import sys
import threading

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from otstan.stan.threads import Scheduler

PATIENCE = 30


def costly(threads, seconds=1e-3):
    scheduler = Scheduler(threads)
    scheduler.cost = seconds
    return scheduler


def on_main():
    return threading.current_thread() is threading.main_thread()


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.integers(0, 3000), st.integers(1, 4), st.sampled_from([1e-5, 1e-3, 1.0]))
def test_every_row_runs_once(count, threads, seconds):
    rows = []
    costly(threads, seconds).run(lambda start, stop: rows.extend(range(start, stop)), count)
    assert sorted(rows) == list(range(count))


def test_cheap_rows_that_once_looked_dear_are_not_shared_for_good(monkeypatch):
    scheduler, pieces = costly(2, 2e-5), []
    monkeypatch.setattr(scheduler, "_timed", lambda work, *piece: pieces.append(piece) or 1e-6)
    monkeypatch.setattr(scheduler, "_share", lambda *_: pytest.fail("shared"))
    scheduler.run(print, 5000)
    assert [row for piece in pieces for row in range(*piece)] == list(range(5000))


@pytest.mark.parametrize(
    ("seconds", "rows", "workers"),
    [(5e-6, 1000, 2), (1.1e-5, 500, 5), (1e-4, 5, 3), (1e-4, 50, 16)],
)
def test_cheap_rows_and_small_batches_get_few_threads(monkeypatch, seconds, rows, workers):
    scheduler, used = costly(16, seconds), []
    monkeypatch.setattr(scheduler, "_share", lambda *arguments: used.append(arguments[-1]))
    scheduler.run(print, rows)
    assert used == [workers]


def test_the_overhead_of_a_tiny_batch_does_not_raise_the_cost(monkeypatch):
    scheduler = costly(2, 1e-6)
    monkeypatch.setattr(scheduler, "_timed", lambda *_: 2e-5)
    scheduler.run(print, 1)
    assert scheduler.cost == 1e-6
    scheduler.run(print, 100)
    assert scheduler.cost == 2e-5


def test_the_caller_waits_for_a_slow_helper_and_gets_its_error():
    helping = threading.Event()

    def work(start, stop):
        if on_main():
            helping.wait(PATIENCE)
        else:
            helping.set()
            threading.Event().wait(0.05)
            raise MemoryError("in a helper")

    with pytest.raises(MemoryError, match="in a helper"):
        costly(2).run(work, 8)


def test_a_helper_that_is_busy_elsewhere_holds_nobody_up():
    occupied, released, waits, rows = threading.Event(), threading.Event(), [], []

    def block(start, stop):
        if threading.current_thread() is not other:
            occupied.set()
        waits.append(released.wait(PATIENCE))

    other = threading.Thread(target=costly(2).run, args=(block, 2))
    other.start()
    assert occupied.wait(PATIENCE)
    costly(2).run(lambda start, stop: rows.extend(range(start, stop)), 8)
    released.set()
    other.join()
    assert rows == list(range(8))
    assert waits == [True, True]


def test_an_interrupt_stops_every_thread():
    done, both = [], threading.Barrier(2, timeout=PATIENCE)

    def work(start, stop):
        threading.Event().wait(0.001)
        done.append(start)
        if start > 2 and on_main():
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        costly(2).run(work, 5000)
    # The helper reaches this batch only once it has left the last.
    costly(2).run(lambda start, stop: both.wait(), 2)
    assert max(done) < 2500


def test_an_exit_waits_for_the_piece_in_hand():
    script = """
import sys, threading, time
from otstan.stan.threads import Scheduler
helping, scheduler = threading.Event(), Scheduler(2)
scheduler.cost = 1.0
def work(start, stop):
    if threading.current_thread() is threading.main_thread():
        helping.wait()
        sys.exit()
    helping.set()
    time.sleep(1)
    print("finished")
scheduler.run(work, 8)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert (run.returncode, run.stdout) == (0, "finished\n")
