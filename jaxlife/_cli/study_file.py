"""The arguments of a study, from a TOML file and from flags.

A `formula` is run as code, as a family in `file.py:Class` is. Nothing else in a file is.
"""

import os
import tomllib
from argparse import Namespace
from pathlib import Path
from typing import Any

from jaxlife._cli import regressions, values
from jaxlife._families.parametric import unknown_name

VERSION = 1
_KEYS = (
    *("version", "family", "truth", "n", "methods", "known", "censoring", "targets", "intervals"),
    *("reps", "seed", "keep_estimates", "checkpoint", "workers"),
    *("formula", "covariates", "model", "at"),
)


def study_options(arguments: Namespace, inputs: list[Path]) -> dict[str, Any]:
    """Keyword arguments for `study`. Paths in a file are relative to it.

    The files that are read are added to `inputs`.
    """
    flags = {key: value for key in _KEYS if (value := getattr(arguments, key, None)) is not None}
    options, folder = {}, Path()
    if arguments.family.lower().endswith(".toml"):
        path = Path(os.path.expanduser(flags.pop("family")))
        inputs.append(path)
        options, folder = _read(path), path.parent
        if "checkpoint" in options and "://" not in str(options["checkpoint"]):
            options["checkpoint"] = folder / os.path.expanduser(str(options["checkpoint"]))
        if isinstance(options.get("covariates"), str):
            options["covariates"] = folder / os.path.expanduser(options["covariates"])
    if "formula" in flags:
        flags["formula"] = regressions.formula(flags["formula"])
    if "at" in flags:
        flags["at"] = regressions.conditions(flags["at"])
    if "truth" in flags:
        grid = options["truth"] if isinstance(options.get("truth"), dict) else {}
        flags["truth"] = grid | regressions.truths(flags["truth"])
    if "n" in flags:
        sizes = [size for word in flags["n"] for size in word.split(",")]
        flags["n"] = [int(size) if size.isdigit() else size for size in sizes]
    options |= flags
    for key in ("family", "truth"):
        if key not in options:
            raise ValueError(f"A study needs its {key}. See jaxlife study --help.")

    options["family"] = values.family(str(options["family"]), inputs, folder)
    if isinstance(options.get("covariates"), str | Path):
        inputs.append(Path(options["covariates"]))
        options["covariates"] = regressions.design_table(inputs[-1])
    if "censoring" in options:
        texts = _listed(options["censoring"])
        options["censoring"] = [values.scheme(text, inputs, folder) for text in texts]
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
    except RecursionError:
        raise _too_deep(path) from None
    if not _is_shallow(options, values.MOST_NESTED):
        raise _too_deep(path)
    for key in options:
        if key not in _KEYS:
            raise unknown_name(f"key in {path}:", key, _KEYS)
    if (version := options.pop("version", 1)) != VERSION:
        raise ValueError(f"{path} is a version {version} study file; this jaxlife reads {VERSION}.")
    return options


def _is_shallow(value: Any, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return True
    parts = value.values() if isinstance(value, dict) else value
    return levels > 0 and all(_is_shallow(part, levels - 1) for part in parts)


def _too_deep(path: Path) -> ValueError:
    return ValueError(
        f"{path} is nested too deeply: the limit is {values.MOST_NESTED} levels. See the example "
        "in the manual."
    )
