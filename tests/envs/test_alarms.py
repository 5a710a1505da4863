"""A checker's time limit holds on any thread."""

import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from craft.envs.outages import is_outage


def checked(hangs, seconds):
    def ring(number, frame):
        raise TimeoutError("too slow")

    before = signal.signal(signal.SIGALRM, ring)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        while hangs:
            abs(0)
        return "right"
    except TimeoutError as error:
        return str(error), is_outage(error)
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, before)


def test_each_thread_has_an_alarm_of_its_own():
    handler, cases = signal.getsignal(signal.SIGALRM), [(True, 0.02), (False, 60), (True, 0.05)]
    with ThreadPoolExecutor(3) as pool:
        on_threads = list(pool.map(lambda case: checked(*case), cases))
    assert on_threads == [("too slow", False), "right", ("too slow", False)]
    assert on_threads == [checked(*case) for case in cases]
    assert signal.getsignal(signal.SIGALRM) is handler


def test_other_signals_still_need_the_main_thread():
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="main thread"):
        pool.submit(signal.signal, signal.SIGUSR1, signal.SIG_IGN).result()
