"""The arguments of a study, from a TOML file and from flags."""

import tomllib
from argparse import Namespace
from pathlib import Path
from typing import Any

from jaxlife._cli import values
from jaxlife._families.parametric import unknown_name

VERSION = 1
_KEYS = (
    *("version", "family", "truth", "n", "methods", "known", "censoring", "targets", "intervals"),
    *("reps", "seed", "keep_estimates", "checkpoint", "workers"),
)


def study_options(arguments: Namespace) -> dict[str, Any]:
    """Keyword arguments for `study`. Paths in a file are relative to it."""
    flags = {key: value for key in _KEYS if (value := getattr(arguments, key, None)) is not None}
    options, folder = {}, Path()
    if arguments.family.lower().endswith(".toml"):
        path = Path(flags.pop("family"))
        options, folder = _read(path), path.parent
        if "checkpoint" in options:
            options["checkpoint"] = folder / str(options["checkpoint"])
    if "truth" in flags:
        grid = options["truth"] if isinstance(options.get("truth"), dict) else {}
        flags["truth"] = grid | values.assignments(flags["truth"], several=True)
    if "n" in flags:
        sizes = [size for word in flags["n"] for size in word.split(",")]
        flags["n"] = [int(size) if size.isdigit() else size for size in sizes]
    options |= flags
    for key in ("family", "truth"):
        if key not in options:
            raise ValueError(f"A study needs its {key}. See jaxlife study --help.")

    options["family"] = values.family(str(options["family"]), folder)
    if "censoring" in options:
        options["censoring"] = [values.scheme(text) for text in _listed(options["censoring"])]
    for key, parse in (("methods", values.method), ("targets", values.target)):
        if key in options:
            given = options[key]
            named = given if isinstance(given, dict) else {text: text for text in _listed(given)}
            options[key] = {label: parse(text) for label, text in named.items()}
    return options


def _listed(given: Any) -> list[str]:
    texts = map(str, given if isinstance(given, list) else [given])
    return [part for text in texts for part in ([text] if "(" in text else text.split(","))]


def _read(path: Path) -> dict[str, Any]:
    try:
        options = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from None
    for key in options:
        if key not in _KEYS:
            raise unknown_name(f"key in {path}:", key, _KEYS)
    if (version := options.pop("version", 1)) != VERSION:
        raise ValueError(f"{path} is a version {version} study file; this jaxlife reads {VERSION}.")
    return options
