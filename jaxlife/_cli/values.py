"""Turn the words of a command or a study file into families, methods, schemes and samples."""

import ast
import importlib.util
import sys
import traceback
from argparse import Namespace
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp

import jaxlife as jl
from jaxlife._cli.parser import READER_OPTIONS
from jaxlife._data.sample import reading_of
from jaxlife._families.family import require_family
from jaxlife._families.lookup import FAMILIES, family_named
from jaxlife._families.model import check_traceable
from jaxlife._families.parametric import unknown_name
from jaxlife._schemes.life_tests import SCHEMES

_ESTIMATORS = {
    kind.__name__: kind
    for kind in (jl.Percentile, jl.Moments, jl.LMoments, jl.PWM, jl.AndersonDarling)
}
_TRANSFORMS = {"square": jnp.square, "sqrt": jnp.sqrt, "log": jnp.log}


def family(text: str, folder: Path = Path()) -> type[jl.Family]:
    return family_named(text, lambda name: _from_file(name, folder) if ".py:" in name else None)


def sample(arguments: Namespace, signed: bool) -> jl.Sample:
    """Read the data, and say on standard error how they were read."""
    name = arguments.data
    if name != "-" and not Path(name).expanduser().exists():
        if name.replace("-", "_") not in jl.datasets.__all__:
            bundled = ", ".join(jl.datasets.__all__)
            raise ValueError(f"There is no file {name!r}. The bundled data sets are {bundled}.")
        return getattr(jl.datasets, name.replace("-", "_"))()
    options = {option: getattr(arguments, option) for option in READER_OPTIONS}
    read = jl.read_sample(name, ignore=arguments.ignore or (), signed=signed, **options)
    roles = ", ".join(
        f"{c!r} {r}" if r == "ignored" else f"{c!r} as {r}" for c, r in reading_of(read)
    )
    print(f"Read {read} ({roles}).", file=sys.stderr)
    return read


def assignments(words: list[str] | None, several: bool = False) -> dict[str, Any]:
    """From `name=1.5`, or with `several` from `name=1,2`."""
    named = {}
    for word in words or []:
        name, _, text = word.partition("=")
        try:
            values = [float(part) for part in text.split(",")] if several else float(text)
        except ValueError:
            raise ValueError(f"{word!r} should be a name and a number, such as rate=1.5.") from None
        if name in named:
            raise ValueError(f"{name} is given twice.")
        named[name] = values
    return named


def method(text: Any) -> Any:
    return _call(text, "estimator", _ESTIMATORS) if "(" in str(text) else text


def scheme(text: Any) -> Any:
    return None if str(text).lower() in ("none", "complete") else _call(text, "scheme", SCHEMES)


def target(text: Any) -> Callable[[Any], Any]:
    """From a call of one of a distribution's methods, such as `sf(100)`."""
    names = [
        name for name in dir(jl.Family) if name[0] != "_" and callable(getattr(jl.Family, name))
    ]

    def deferred(name: str) -> Callable[..., Any]:
        return lambda *args, **options: lambda dist: getattr(dist, name)(*args, **options)

    return _call(
        text if "(" in str(text) else f"{text}()", "target", {n: deferred(n) for n in names}
    )


def _call(text: Any, what: str, callables: Mapping[str, Any]) -> Any:
    """Evaluate a call of one of these on literals, families and transforms, and nothing else."""

    def value(node: ast.expr, known: Mapping[str, Any]) -> Any:
        if isinstance(node, ast.Name):
            if node.id not in _TRANSFORMS:
                raise unknown_name("transform", node.id, _TRANSFORMS)
            return _TRANSFORMS[node.id]
        if not isinstance(node, ast.Call):
            try:
                return ast.literal_eval(node)
            except ValueError:
                raise SyntaxError(f"{ast.unparse(node)} is not a plain value") from None
        if (name := ast.unparse(node.func)) not in known:
            raise unknown_name("family" if known is FAMILIES else what, name, known)
        options = {str(keyword.arg): value(keyword.value, FAMILIES) for keyword in node.keywords}
        return known[name](*(value(argument, FAMILIES) for argument in node.args), **options)

    try:
        tree = ast.parse(str(text).strip(), mode="eval").body
        if not isinstance(tree, ast.Call):
            raise SyntaxError(f"write a call of one of {', '.join(callables)}")
        return value(tree, callables)
    except (SyntaxError, TypeError) as error:
        raise ValueError(f"Cannot read the {what} {text!r}: {error.args[0]}.") from None


def _from_file(text: str, folder: Path) -> type[jl.Family]:
    file, _, name = text.rpartition(":")
    path = folder / Path(file).expanduser()
    if not path.is_file():
        raise ValueError(f"There is no file {str(path)!r}.")
    # Left out of sys.modules, so that the class travels to a cluster by value.
    spec: Any = importlib.util.spec_from_file_location(f"_user_{path.stem}", path)
    module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
        if not hasattr(module, name):
            raise ValueError(f"it defines no {name}")
        found = require_family(getattr(module, name))
        check_traceable(found)
    except Exception as error:  # the user's own code can raise anything
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == spec.origin]
        line = f", line {frames[-1].lineno}" if frames else ""
        raise ValueError(f"In {path}{line}: {type(error).__name__}: {error}") from None
    return found
