"""KEY=VALUE words, with values in Hydra's grammar."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from mse.config.catalogue import did_you_mean, presets
from mse.config.patching import DELETE
from operating_models.errors import InputError

PATH_KEYS = ("data", "out", "reference")


@dataclasses.dataclass(frozen=True)
class Override:
    """One word of the command line."""

    key: str
    values: tuple[Any, ...]  # several in a sweep
    word: str
    swept: bool = False


def parse_overrides(words: Sequence[str], multirun: bool) -> list[Override]:
    """The words' keys and values. Hydra's `+` is allowed, and never needed."""
    found: dict[str, Override] = {}
    for word in words:
        override = _parse(word, multirun)
        if override.swept and not multirun:
            raise InputError(
                f"{word} has several values. Add -m to run each, or for a list write "
                f"'{override.key}=[{word.partition('=')[2]}]'. A decimal mark is a point."
            )
        found[override.key] = override  # the last wins, so a script can append to a command
    return list(found.values())


def _parse(word: str, multirun: bool) -> Override:
    key, equals, text = word.lstrip("+~").partition("=")
    if word.startswith("~") and key:
        return Override(key, (DELETE,), word)
    if not equals or not all(key.split(".")):
        nearest = did_you_mean(word, presets("task"), "task=")
        raise InputError(f"{word} is not KEY=VALUE, which has no spaces.{nearest}")
    if not text:
        raise InputError(f"{word} has no value.")
    if key in PATH_KEYS and text[0] not in "'\"" and text != "null":
        # A path may hold spaces, accents and brackets, which Hydra's grammar would refuse.
        paths = tuple(text.split(",")) if multirun else (text,)
        return Override(key, paths, word, len(paths) > 1)
    try:
        parsed = _hydra(text)
        if not parsed.is_sweep_override():
            return Override(key, (parsed.value(),), word)
        if not parsed.is_discrete_sweep() or text.startswith("glob("):
            raise InputError(f"{word}: sweep over a list, A,B,C, or over range(FROM,TO,STEP).")
        values = (_hydra(item).value() for item in parsed.sweep_string_iterator())
        return Override(key, tuple(values), word, swept=True)
    except HydraException as error:
        if re.search(r"[][{}(),'\"]", text) is None:
            return Override(key, (text,), word)
        raise InputError(
            f"Cannot read {word}. Write a list as [1,2] and named values as {{a:1,b:2}}, with "
            "single quotes around the whole KEY=VALUE."
        ) from error


def _hydra(text: str) -> Any:
    return OverridesParser.create().parse_override(f"key={text}")
