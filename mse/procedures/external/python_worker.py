"""Calls a user's Python function for each request. It is run as a script, and imports no JAX.

workers.py describes the messages, and rule.py a request.
"""

import inspect
import io
import math
import os
import random
import sys
import traceback
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

Rule = Callable[[dict[str, Any], float], Any]


def main() -> None:
    # The user's code may replace or read the standard streams, so the pipes get other names.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb", buffering=0)
    sys.stdin = io.StringIO()
    sys.stdout = sys.stderr = io.TextIOWrapper(replies, "utf-8", "replace", write_through=True)
    sys.path[0], sys.dont_write_bytecode = str(Path.cwd()), True

    def reply(text: str) -> None:
        replies.write(f"@tuna-mse@{' '.join(text.split())[:500]}\n".encode(errors="replace"))

    file, name, code = _receive(requests).decode().split("\n", 2)
    try:
        rule = _loaded(file, name, code)
    except Exception as error:
        return reply(_failure(error, file))
    reply("value 0")
    while True:
        count, *lines = _receive(requests).decode().split("\n")
        names = [line.split("\t")[1:] for line in lines]
        for request in np.frombuffer(_receive(requests), "<f8").reshape(int(count), -1):
            data = _as_data(request, *names)
            random.seed(data["seed"])
            np.random.seed(data["seed"])
            try:
                reply(_outcome(rule(data, float(request[1]))))
            except Exception as error:
                reply(_failure(error, file))


def _receive(pipe: BinaryIO) -> bytes:
    digits = pipe.read(12)
    if len(digits) < 12:
        sys.exit()
    high, low = np.frombuffer(pipe.read(2 * int(digits)), np.uint8).reshape(2, -1)
    return ((high << 4) | (low & 15)).tobytes()


def _loaded(file: str, name: str, code: str) -> Rule:
    module = sys.modules["user_rule"] = types.ModuleType("user_rule")
    module.__file__ = str(Path(file).resolve())
    exec(compile(code, file, "exec"), vars(module))
    rule = getattr(module, name, None)
    if not callable(rule):
        raise NameError(f"it defines no function named {name}.")
    try:
        inspect.signature(rule).bind("data", "multiplier")
    except TypeError:
        raise TypeError(f"{name} must take two arguments, data and multiplier.") from None
    return rule


def _as_data(
    request: np.ndarray, estimated: list[str], indices: list[str], fleets: list[str]
) -> dict[str, Any]:
    (seed, _, year, last_tac, first_year, n_years), rest = request[:6].tolist(), request[6:]
    n = len(indices)
    by_year = rest[len(estimated) :].reshape(1 + 2 * n + len(fleets), -1).T[: int(n_years)].copy()
    return {
        "year": int(year),
        "years": int(first_year) + np.arange(int(n_years)),
        "catch": by_year[:, 0],
        "index": by_year[:, 1 : 1 + n],
        "index_cv": by_year[:, 1 + n : 1 + 2 * n],
        "index_names": list(indices),
        "fleet_catch": by_year[:, 1 + 2 * n :],
        "fleet_names": list(fleets),
        "last_tac": last_tac,
        "estimate": dict(zip(estimated, rest[: len(estimated)].tolist(), strict=True)),
        "seed": int(seed),
    }


def _outcome(tac: Any) -> str:
    if np.size(tac) != 1:
        return f"failure it returned {np.size(tac)} values, and must return one number"
    if np.asarray(tac).dtype.kind not in "iuf":
        return f"failure it returned {tac!r}, and must return a number"
    value = float(np.asarray(tac).item())
    return f"value {value!r}" if math.isfinite(value) else f"failure it returned {value}"


def _failure(error: Exception, file: str) -> str:
    lines = [at.lineno for at in traceback.extract_tb(error.__traceback__) if at.filename == file]
    return f"failure {type(error).__name__}{f' at line {lines[-1]}' if lines else ''}: {error}"


if __name__ == "__main__":
    main()
