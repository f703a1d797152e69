"""Says who writes a run's files: the newest explorer that names them, and never a forked child."""

import contextlib
import os
import threading
import weakref
from collections.abc import Iterator, Mapping

from flexplore._messages import log
from flexplore._native import Run

FILE_KEYWORDS = ("save", "checkpoint", "log")


class Owner:
    """A run, the lock that its calls take, and the files that are still its own."""

    def __init__(self, run: Run, files: Mapping[str, str]) -> None:
        self.run, self.files = run, dict(files)  # the real path for each keyword
        self.lock = threading.RLock()
        with _several:
            _owners.add(self)

    def give_up(self, keyword: str) -> None:
        self.run.give_up(keyword)
        del self.files[keyword]

    def close(self) -> None:
        """Frees the log at once, whoever still refers to the run."""
        for keyword in list(self.files):
            self.give_up(keyword)


_owners: "weakref.WeakSet[Owner]" = weakref.WeakSet()
# Whoever holds the locks of several runs takes this first.
_several = threading.RLock()
_forking: list[contextlib.ExitStack] = []


@contextlib.contextmanager
def _at_rest(files: set[str] | None = None) -> Iterator[list[Owner]]:
    """The owners of these files, or all, while none is in a call or writes a checkpoint."""
    with _several, contextlib.ExitStack() as locks:
        owners = [o for o in list(_owners) if files is None or files & set(o.files.values())]
        for owner in owners:
            locks.enter_context(owner.lock)
            owner.run.finish_writing()
        yield owners


def files_of(keywords: Mapping[str, object]) -> dict[str, str]:
    named = {key: keywords.get(key) for key in FILE_KEYWORDS}
    return {
        k: os.path.realpath(os.fsdecode(n)) for k, n in named.items() if n and isinstance(n, bytes)
    }


@contextlib.contextmanager
def taking_over(files: Mapping[str, str]) -> Iterator[None]:
    """Older explorers lose these files, unless the block raises."""
    wanted = set(files.values())
    if not wanted:
        yield
        return
    with _at_rest(wanted) as older:
        lent = [owner for owner in older if owner.files.get("log") in wanted]
        try:
            for owner in lent:
                owner.run.lock_log(False)
            yield
        except BaseException:
            for owner in lent:
                owner.run.lock_log(True)
            raise
        for owner in older:
            for keyword, file in list(owner.files.items()):
                if file in wanted:
                    owner.give_up(keyword)
                    log.warning(
                        "flexplore: warning: %s: an older explorer is still open, and no longer "
                        "writes this file; its close() still gives its module the weights",
                        file,
                    )


def _before_fork() -> None:
    """A child has no other thread, so it would wait for ever for what one had begun."""
    stack = contextlib.ExitStack()
    stack.enter_context(_at_rest())
    _forking.append(stack)


def _after_fork() -> None:
    if _forking:
        _forking.pop().close()


def _in_child() -> None:
    _after_fork()
    for owner in list(_owners):
        owner.close()


os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_child)
