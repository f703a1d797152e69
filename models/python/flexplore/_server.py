"""One `flexplore serve` process, and the lines of JSON that go to it and come back."""

import contextlib
import json
import logging
import os
import shutil
import subprocess
import threading
from collections import deque
from collections.abc import Iterable, MutableSequence, Sequence
from typing import Any

Path = str | os.PathLike[str]

log = logging.getLogger("flexplore")


class BadInput(ValueError):
    """A bad option, model or state. The message names the cause, and nothing was learned."""


class ServerError(RuntimeError):
    """The program is missing, has failed, or has been closed."""


def find_program(program: Path | None) -> str:
    found = shutil.which(program or "flexplore", path=os.environ.get("FLEXPLORE_BIN"))
    if found is None:
        raise ServerError(
            f"cannot find the program {program or 'flexplore'}: put its folder (build/bin) on PATH "
            "or in FLEXPLORE_BIN, or give its path as program="
        )
    return found


def forward_messages(messages: Iterable[str], latest: MutableSequence[str]) -> None:
    for line in map(str.rstrip, messages):
        latest.append(line)
        log.log(logging.WARNING if "warning:" in line else logging.INFO, "%s", line)


def raise_for_status(command: str, status: int, said: str) -> None:
    if status == 2:
        raise BadInput(said)
    if status != 0:
        raise ServerError(f"flexplore {command} ended with status {status}\n{said}".rstrip())


class Server:
    def __init__(self, program: Path | None, flags: Sequence[str]) -> None:
        # In a session of its own, it outlives a Ctrl-C. It saves and ends when we close the pipe.
        self._process = subprocess.Popen(
            [find_program(program), "serve", *flags],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            start_new_session=True,
        )
        assert self._process.stdin and self._process.stdout and self._process.stderr
        self._requests = self._process.stdin
        self._replies = self._process.stdout
        self._stderr = self._process.stderr
        self._unread_replies = 0
        self._messages: deque[str] = deque(maxlen=10)
        self._listener = threading.Thread(
            target=forward_messages, args=(self._stderr, self._messages), daemon=True
        )
        self._listener.start()

    @property
    def closed(self) -> bool:
        return self._replies.closed

    def ask(self, request: dict[str, Any]) -> dict[str, Any]:
        if self.closed:
            raise ServerError("the explorer is closed")
        line = ""
        with contextlib.suppress(BrokenPipeError):
            self._requests.write(json.dumps(request) + "\n")
            self._unread_replies += 1
            self._requests.flush()
            # A call that was interrupted has left its reply in the pipe.
            while self._unread_replies:
                line = self._replies.readline()
                self._unread_replies -= 1
        if not line.endswith("\n"):
            self.close()
            raise ServerError("flexplore serve was stopped")
        reply: dict[str, Any] = json.loads(line)
        if "error" in reply:
            raise BadInput(reply["error"])
        return reply

    def close(self) -> None:
        """Waits until the program has saved and ended, and raises its error if it has one."""
        with contextlib.suppress(BrokenPipeError):
            self._requests.close()
        status = self._process.wait()
        self._listener.join()
        self._replies.close()
        self._stderr.close()
        raise_for_status("serve", status, "\n".join(self._messages))
