"""Writes the files of an explorer that is never closed: when it is dropped, when Python ends, and
when a signal would end Python."""

import os
import signal
import threading
import weakref
from collections.abc import Callable
from typing import Any

from flexplore._messages import log
from flexplore._ownership import Owner

_SIGNALS = (signal.SIGTERM, signal.SIGHUP)
_open: set["LastSave"] = set()


def _swap_handlers(old: object, new: Callable[[int, Any], None] | signal.Handlers) -> None:
    """A handler of the program's own stays."""
    if threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            if signal.getsignal(number) == old:
                signal.signal(number, new)


def _on_signal(number: int, _: object) -> None:
    """The handler may run in the middle of a step, so another thread waits for its end."""

    def save_and_end() -> None:
        for entry in list(_open):
            entry.save(keep_locked=True)
        os.kill(os.getpid(), number)

    _swap_handlers(_on_signal, signal.SIG_DFL)
    threading.Thread(target=save_and_end).start()


class LastSave:
    def __init__(self, explorer: object, owner: Owner) -> None:
        self._owner = owner
        self._finalizer = weakref.finalize(explorer, self.save)
        _open.add(self)
        _swap_handlers(signal.SIG_DFL, _on_signal)

    def save(self, keep_locked: bool = False) -> None:
        self._owner.lock.acquire()
        try:
            if self in _open:
                # Nobody asked for this, so it must not undo a later fit or another process's run.
                self._owner.run.give_up_replaced()
                self._owner.run.save()
        except Exception as error:
            log.warning("flexplore: warning: cannot save an explorer that is still open: %s", error)
        finally:
            self.cancel()
            if not keep_locked:
                self._owner.lock.release()

    def cancel(self) -> None:
        self._finalizer.detach()
        _open.discard(self)
        if not _open:
            _swap_handlers(_on_signal, signal.SIG_DFL)
