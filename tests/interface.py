"""The public interface as text. ``python -m tests.interface`` records additions to it."""

import inspect
import json
from dataclasses import fields
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

import typer

import bayespcm as bp
from bayespcm.cli.app import app
from bayespcm.io.writer import KINDS, class_of

RECORD = Path(__file__).parent / "reference/interface.json"
PACKAGES = [bp, bp.io, bp.item, bp.matnormal, bp.plot, bp.rsa]


def parameters(function):
    """Spell each parameter with its default, and a leading * if it is keyword-only."""
    found = []
    for name, p in inspect.signature(function).parameters.items():
        mark = {p.KEYWORD_ONLY: "*", p.VAR_KEYWORD: "**", p.VAR_POSITIONAL: "..."}.get(p.kind, "")
        found += [mark + name + ("" if p.default is p.empty else f"={p.default!r}")] * (
            name != "self"
        )
    return found


def members(name, kind):
    found = {}
    for base in reversed(kind.__mro__):
        for key in vars(base) if base.__module__.startswith("bayespcm") else ():
            value = getattr(kind, key, None)
            if not key.startswith(("_", "set_")):
                found[f"{name}.{key}"] = parameters(value) if inspect.isroutine(value) else []
    return found


def current():
    found = {}
    for package in PACKAGES:
        for key in package.__all__:
            name, value = f"{package.__name__}.{key}", getattr(package, key)
            found[name] = [] if value is bp.ConvergenceWarning else parameters(value)
            found |= members(name, value) if inspect.isclass(value) else {}
    for name in KINDS:
        found |= members(f"result {name}", class_of(name))
        found |= {f"result {name}.{field.name}": [] for field in fields(class_of(name))}
    for name, command in typer.main.get_command(app).commands.items():
        found[f"command {name}"] = [
            "*" * p.opts[0].startswith("-") + flag + ("" if p.required else f"={p.default}")
            for p in command.params
            for flag in (*p.opts, *p.secondary_opts)
        ]
        for option, hint in get_type_hints(inspect.unwrap(command.callback)).items():
            literals = [each for each in (hint, *get_args(hint)) if get_origin(each) is Literal]
            found |= {f"command {name} {option} {c}": [] for x in literals for c in get_args(x)}
    return found


def breaks(recorded, now):
    """List what would stop a program that was written against the record."""
    found = [f"{name} is gone" for name in recorded if name not in now]
    for name in recorded.keys() & now.keys():
        old = recorded[name]
        # A required argument that gains a default takes every call that it took before.
        new = [required if (required := p.partition("=")[0]) in old else p for p in now[name]]
        found += [f"{name} has lost or changed {p}" for p in old if p not in new]
        found += [f"{name} now requires {p}" for p in new if p not in old and "=" not in p]
        positional = [p for p in old if not p.startswith("*")]
        if [p for p in new if not p.startswith("*")][: len(positional)] != positional:
            found.append(f"{name} has moved a positional argument")
    return found


if __name__ == "__main__":
    now = current()
    if problems := breaks(json.loads(RECORD.read_text()) if RECORD.exists() else {}, now):
        raise SystemExit("\n".join(problems))
    lines = [f"{json.dumps(name)}: {json.dumps(now[name])}" for name in sorted(now)]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
