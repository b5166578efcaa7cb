"""A time limit for SymPy, which has none of its own."""

import ctypes
import threading
from collections.abc import Callable
from typing import TypeVar

_Value = TypeVar("_Value")


class _Interrupt(BaseException):
    """Not an Exception, so that SymPy's own handlers let it through."""


def within(seconds: float | None, work: Callable[[], _Value]) -> _Value:
    """The value of `work`, which must be pure Python, or `TimeoutError` after so many seconds.

    The interpreter raises an exception in the working thread. Unlike a signal, that works on every
    platform and in every thread, and unlike a process it needs no second import of SymPy.
    """
    if seconds is None:
        return work()
    if seconds <= 0:
        raise TimeoutError
    worker, lock, running = ctypes.c_ulong(threading.get_ident()), threading.Lock(), [True]

    def interrupt() -> None:
        with lock:
            if running:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(worker, ctypes.py_object(_Interrupt))

    timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), interrupt)
    timer.daemon = True
    try:
        try:
            timer.start()
            return work()
        finally:
            with lock:
                running.clear()
            timer.cancel()
    except _Interrupt:
        raise TimeoutError from None
