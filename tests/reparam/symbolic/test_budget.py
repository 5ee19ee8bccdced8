import contextlib
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import mpmath
import pytest
import sympy as sp

from reparam.symbolic.budget import Budget, OutOfTime, within


def spin():
    while True:
        with contextlib.suppress(Exception):
            sum(range(100))


def test_results_and_errors_pass_through():
    assert within(5, lambda: 3) == 3
    with pytest.raises(ZeroDivisionError):
        within(5, lambda: 1 / 0)


def test_sympy_is_stopped_and_still_works():
    x = sp.symbols("x:9")
    start = time.monotonic()
    with pytest.raises(OutOfTime):
        within(0.1, (sum(x) ** 40).expand)
    assert time.monotonic() - start < 3
    assert ((x[0] + 1) ** 2).expand() == x[0] ** 2 + 2 * x[0] + 1


def test_each_thread_has_its_own_limit():
    with ThreadPoolExecutor(3) as pool:
        stuck = [pool.submit(within, 0.05, spin) for _ in range(2)]
        patient = pool.submit(within, 10, lambda: time.sleep(0.3) or "done")
    assert all(isinstance(job.exception(), OutOfTime) for job in stuck)
    assert patient.result() == "done"


def test_an_outer_limit_passes_through_an_inner_one():
    with pytest.raises(OutOfTime):
        within(0.05, lambda: Budget(60).attempt("", 60, spin))


def test_nothing_is_left_behind_when_a_call_ends_at_its_limit():
    def work():
        end = time.process_time() + 0.002
        while time.process_time() < end:
            pass

    threads = threading.active_count()
    for i in range(100):
        with contextlib.suppress(OutOfTime):
            within(0.0015 + i * 1e-5, work)
    time.sleep(0.15)
    assert threading.active_count() <= threads


def test_an_interrupt_leaves_the_tracer_and_the_precision_as_they_were():
    def tracer(frame, event, argument):
        if frame.f_code is imprecise.__code__:
            mpmath.mp.prec = 200
            spin()

    def imprecise():
        pass

    before, precision = sys.gettrace(), mpmath.mp.prec
    sys.settrace(tracer)
    try:
        with pytest.raises(OutOfTime):
            within(0.02, imprecise)
        assert (sys.gettrace(), mpmath.mp.prec) == (tracer, precision)
    finally:
        sys.settrace(before)


@pytest.mark.skipif(not hasattr(time, "pthread_getcpuclockid"), reason="no clock for one thread")
def test_other_threads_do_not_spend_the_budget(monkeypatch):
    def work():
        while time.thread_time() < 0.1:
            pass
        return "done"

    monkeypatch.setattr("reparam.symbolic.budget._PATIENCE", 1e9)  # only processor time counts
    with ThreadPoolExecutor(1) as pool:
        assert within(0.03, lambda: pool.submit(work).result()) == "done"


def test_a_budget_is_spent_by_failures():
    budget = Budget(0.05)
    assert budget.attempt("a", 1, lambda: 1) == 1
    assert budget.attempt("b", 1, lambda: 1 / 0) is None
    assert budget.attempt("c", 1, spin) is None
    assert budget.attempt("d", 1, lambda: 1) is None
    assert budget.attempt("e", 1, lambda: 1, least=1) == 1
    assert budget.ran_out == ["c", "d"]


def test_an_outer_limit_never_kills_the_watcher_of_an_inner_one():
    def many_limits():
        while True:
            within(1.0, lambda: None)

    for _ in range(40):
        with pytest.raises(OutOfTime):
            within(0.002, many_limits)
