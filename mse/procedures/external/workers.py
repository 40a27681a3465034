"""Long-lived processes that call a user's function, and the messages that pass to and from them.

A message to a worker is 12 digits that count its bytes, then the bytes' high halves and their low
halves, each as a letter. That passes unchanged through Windows' text pipes, and base R decodes it
quickly. A worker answers with one marked line for each call. Any other line is the user's printing.
"""

import atexit
import collections
import contextlib
import hashlib
import logging
import queue
import subprocess
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import psutil
from jaxtyping import Float

from mse.procedures.external.script import Script
from operating_models.errors import InputError

MARK = "@tuna-mse@"
LOADING_SECONDS = 300.0  # a file may load packages, or compile a model
LINES_SHOWN = 40  # of a function's own printing, which every call may repeat
LAST_WORDS = 3  # lines kept to explain why a worker ended

log = logging.getLogger("mse")


class Answer(NamedTuple):
    """What one call gave."""

    tac: float
    failure: str | None = None


class Pool:
    """The workers of one function. Each thread that asks has one to itself."""

    def __init__(self, script: Script, function: str, timeout: float) -> None:
        self.script, self.function, self.timeout = script, function, timeout
        # The same in every process, and small enough to pass through a float.
        digest = hashlib.sha256(repr((script, function, timeout)).encode())
        self.number = int.from_bytes(digest.digest()[:6])
        self._idle: list[_Worker] = []
        self._lock = threading.Lock()
        self._failure: str | None = None
        self._has_warned = False
        self._lines_shown = 0

    def start(self) -> None:
        """Have a worker ready, or raise `InputError` if the file does not load."""
        self._give_back(self._take())

    def answers(self, names: str, requests: Float[np.ndarray, "call number"]) -> list[Answer]:
        """Call the function for each request. A worker that hangs or dies is replaced."""
        answers: list[Answer] = []
        while len(answers) < len(requests):
            try:
                worker = self._take()
            except InputError as error:
                answers += [Answer(np.nan, str(error))] * (len(requests) - len(answers))
                break
            left = requests[len(answers) :]
            worker.send(f"{len(left)}\n{names}".encode(), left.astype("<f8").tobytes())
            while len(answers) < len(requests) and not worker.is_closed:
                answers.append(worker.answer(self.timeout))
            self._give_back(worker)
        return answers

    def record_failure(self, message: str) -> None:
        """Keep the first message. The very first is logged too, so nobody waits in vain."""
        with self._lock:
            self._failure = self._failure or message
            has_warned, self._has_warned = self._has_warned, True
        if not has_warned:
            log.warning("%s The run goes on, and counts each failure.", message)

    def take_failure(self) -> str | None:
        """The first message since the last was taken."""
        with self._lock:
            failure, self._failure = self._failure, None
        return failure

    def show(self, line: str) -> None:
        """Pass on the first lines that the user's code prints."""
        with self._lock:
            self._lines_shown = count = self._lines_shown + 1
        if count <= LINES_SHOWN + 1:
            shown = line if count <= LINES_SHOWN else "(further printing is not shown)"
            log.warning("%s: %s", self.script.path.name, shown)

    def close(self) -> None:
        """End the idle workers. A later call starts new ones."""
        with self._lock:
            idle, self._idle = self._idle, []
        for worker in idle:
            worker.finish()

    def _take(self) -> "_Worker":
        with self._lock:
            while self._idle:
                if (worker := self._idle.pop()).is_running:
                    return worker
        worker = _Worker(self)
        worker.send(f"{self.script.path.name}\n{self.function}\n{self.script.text}\n".encode())
        if failure := worker.answer(max(LOADING_SECONDS, self.timeout)).failure:
            worker.close()
            raise InputError(f"{self.script.path} cannot be used: {failure}")
        return worker

    def _give_back(self, worker: "_Worker") -> None:
        if not worker.is_closed:
            with self._lock:
                self._idle.append(worker)


class _Worker:
    """One process. A thread reads its output, since Windows cannot wait on a pipe with a limit."""

    def __init__(self, pool: Pool) -> None:
        command = pool.script.command()
        try:
            self._process = subprocess.Popen(
                command,
                cwd=pool.script.path.parent,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
            )
        except OSError as error:
            raise InputError(f"{command[0]} cannot be started: {error.strerror}.") from error
        self.is_closed = False
        self._replies: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._printed: collections.deque[str] = collections.deque(maxlen=LAST_WORDS)
        _running.add(self)
        threading.Thread(target=self._listen, args=(pool,), daemon=True).start()

    @property
    def is_running(self) -> bool:
        return self._process.poll() is None

    def send(self, *messages: bytes) -> None:
        assert self._process.stdin is not None
        with contextlib.suppress(OSError, ValueError):  # it has ended, which `answer` reports
            self._process.stdin.write(b"".join(map(_encoded, messages)))
            self._process.stdin.flush()

    def answer(self, timeout: float) -> Answer:
        try:
            reply = self._replies.get(timeout=timeout)
        except queue.Empty:
            self.close()
            remedy = "If it is only slow, raise rule.timeout."
            return Answer(np.nan, f"it gave no answer in {timeout:g} s, and was stopped. {remedy}")
        if reply is None:
            self.close()
            printed = f" It last printed: {' '.join(self._printed)}" if self._printed else ""
            return Answer(np.nan, f"its process ended.{printed}")
        self._printed.clear()
        kind, _, text = reply.partition(" ")
        return Answer(float(text)) if kind == "value" else Answer(np.nan, text or "an error")

    def close(self) -> None:
        """End the process and its children. On Windows, R itself is a child of Rscript."""
        self.is_closed = True
        _running.discard(self)
        if self.is_running:
            children: Sequence[psutil.Process] = ()
            with contextlib.suppress(psutil.Error):
                children = psutil.Process(self._process.pid).children(recursive=True)
            self._process.kill()
            for child in children:
                with contextlib.suppress(psutil.Error):
                    child.kill()
        self._hang_up()
        self._process.wait()

    def finish(self) -> None:
        """Let an idle worker end by itself, so that R removes its temporary files."""
        self._hang_up()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(1.0)
        self.close()

    def _hang_up(self) -> None:
        assert self._process.stdin is not None
        with contextlib.suppress(OSError):
            self._process.stdin.close()

    def _listen(self, pool: Pool) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as lines:
            for raw in lines:
                printed, mark, reply = raw.decode(errors="replace").rstrip().partition(MARK)
                if printed:
                    self._printed.append(printed)
                    pool.show(printed)
                if mark:
                    self._replies.put(reply)
        self._replies.put(None)


def _encoded(message: bytes) -> bytes:
    values = np.frombuffer(message, np.uint8)
    return b"%012d" % len(message) + (np.concatenate([values >> 4, values & 15]) | 64).tobytes()


_pools: dict[int, Pool] = {}
_running: set[_Worker] = set()


def pool_for(script: Script, function: str, timeout: float) -> Pool:
    """The one pool of a function. Workers that hold an earlier version of the file are ended."""
    new = Pool(script, function, timeout)
    if new.number in _pools and _pools[new.number].script == script:
        return _pools[new.number]
    for pool in list(_pools.values()):
        if pool.script.path == script.path and pool.script != script:
            pool.close()
    _pools[new.number] = new
    return new


def pool_numbered(number: int) -> Pool:
    """The pool that a compiled program asks for."""
    return _pools[number]


@atexit.register
def _end_workers() -> None:
    for worker in list(_running):
        worker.finish()
