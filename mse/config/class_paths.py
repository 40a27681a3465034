"""The names under which classes are saved, which must outlive any moving of their code."""

import importlib
import sys

import mse

# Paths that an earlier release wrote into run.json and tuned files, and where each now leads.
MOVED: dict[str, str] = {}


def public_path(cls: type) -> str:
    """The shortest path that leads to a class: `mse.Procedure`, or `mse.procedures.Ramp`."""
    name, parts = cls.__qualname__, cls.__module__.split(".")
    if parts[0] in mse.PACKAGES:
        for package in ("mse", *(".".join(parts[:depth]) for depth in range(2, len(parts)))):
            module = sys.modules.get(package) or importlib.import_module(package)
            if name in getattr(module, "__all__", ()) and getattr(module, name) is cls:
                return f"{package}.{name}"
    return f"{cls.__module__}.{name}"
