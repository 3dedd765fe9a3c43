"""Turn the words of a command or a study file into families, methods, schemes and samples."""

import ast
import importlib.util
import os
import re
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Callable, Mapping
from itertools import accumulate
from pathlib import Path
from typing import Any

import jax.numpy as jnp

import jaxlife as jl
from jaxlife._cli.parser import READER_OPTIONS
from jaxlife._data.sample import described_columns
from jaxlife._families.family import require_family
from jaxlife._families.lookup import FAMILIES, family_named
from jaxlife._families.model import check_traceable
from jaxlife._families.parametric import unknown_name
from jaxlife._families.recipes import DEEPEST
from jaxlife._schemes.life_tests import SCHEMES

_ESTIMATORS = {
    kind.__name__: kind
    for kind in (jl.Percentile, jl.Moments, jl.LMoments, jl.PWM, jl.AndersonDarling, jl.Bayes)
}
_LOSSES = {kind.__name__: kind for kind in (jl.Linex, jl.GeneralEntropy)}
_TRANSFORMS = {"square": jnp.square, "sqrt": jnp.sqrt, "log": jnp.log}
MOST_NESTED = DEEPEST
"""Brackets within brackets, in a family or any other expression."""
_MOST_COLUMNS_SHOWN = 30


def family(text: str, inputs: list[Path], folder: Path = Path()) -> type[jl.Family]:
    """A file that it is read from is added to `inputs`."""

    def from_file(name: str) -> type[jl.Family] | None:
        if ".py:" not in name:
            return None
        file, _, title = name.rpartition(":")
        inputs.append(folder / os.path.expanduser(file))
        return _from_file(inputs[-1], title, _require_family)

    _require_shallow(text, "family")
    return family_named(text, from_file)


def data_file(arguments: Namespace) -> Path:
    """The file behind the data, even if they are bundled."""
    if _is_bundled(arguments.data):
        return Path(jl.datasets.__file__).with_name(f"{arguments.data.replace('-', '_')}.csv")
    return Path(arguments.data)


def sample(arguments: Namespace, signed: bool, by: str | None = None) -> jl.Sample:
    """Read the data, and say on standard error how they were read. `by` is a column of groups."""
    name = arguments.data
    if _is_bundled(name):
        return getattr(jl.datasets, name.replace("-", "_"))()
    if name != "-" and not os.path.exists(name):
        bundled = ", ".join(jl.datasets.__all__)
        raise ValueError(f"There is no file {name!r}. The bundled data sets are {bundled}.")
    options = {option: getattr(arguments, option) for option in READER_OPTIONS}
    ignore = [*(arguments.ignore or ()), *([] if by is None else [by])]
    with warnings.catch_warnings(record=True) as cautions:
        warnings.simplefilter("always", jl.ReadWarning)
        read = jl.read_sample(name, ignore=ignore, signed=signed, **options)
    columns = described_columns(read)
    if len(columns) > _MOST_COLUMNS_SHOWN:
        columns = [*(words for words in columns if "' as " in words), "..."][:_MOST_COLUMNS_SHOWN]
    print(f"Read {read} ({', '.join(columns)}).", file=sys.stderr)
    for note in str(read.reading).splitlines():
        if note.startswith("Times are"):
            print(note, file=sys.stderr)
    for caution in cautions:
        print(f"jaxlife: warning: {caution.message}", file=sys.stderr)
    return read


def _is_bundled(name: str) -> bool:
    return name.replace("-", "_") in jl.datasets.__all__ and not os.path.exists(name)


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Those of these flags that were given, so that the others keep their defaults in Python."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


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
    return _call(text, "estimator", _ESTIMATORS, _LOSSES) if "(" in str(text) else text


def scheme(text: Any, inputs: list[Path] | None = None, folder: Path = Path()) -> Any:
    """From a call such as `TypeII(fraction=0.8)`, or `file.py:Class(...)` for a user's own."""
    if str(text).lower() in ("none", "complete"):
        return None
    if own := re.fullmatch(r"([^()]*\.py):((\w+).*)", str(text).strip()):
        path = folder / os.path.expanduser(own[1])
        (inputs if inputs is not None else []).append(path)
        kind = _from_file(path, own[3], _require_scheme)
        return _call(own[2] if "(" in own[2] else f"{own[2]}()", "scheme", {own[3]: kind})
    return _call(text, "scheme", SCHEMES, inner=SCHEMES | {"Removals": jl.Removals})


def _require_scheme(found: Any) -> Any:
    if not (isinstance(found, type) and issubclass(found, jl.CustomScheme)):
        raise ValueError(f"{found!r} is not a subclass of jl.CustomScheme")
    return found


def _require_family(found: Any) -> Any:
    check_traceable(require_family(found))
    return found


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


def _call(text: Any, what: str, callables: Mapping[str, Any], inner: Any = None) -> Any:
    """Evaluate a call of one of these on literals, families, transforms and calls of the `inner`
    ones, and nothing else."""
    parts = FAMILIES | (inner or {})

    def value(node: ast.expr, known: Mapping[str, Any]) -> Any:
        if isinstance(node, ast.Name):
            if node.id not in _TRANSFORMS:
                raise unknown_name("transform", node.id, _TRANSFORMS)
            return _TRANSFORMS[node.id]
        if isinstance(node, ast.Dict) and all(node.keys):
            pairs: Any = zip(node.keys, node.values)
            return {value(key, parts): value(entry, parts) for key, entry in pairs}
        if not isinstance(node, ast.Call):
            try:
                return ast.literal_eval(node)
            except ValueError:
                raise SyntaxError(f"{ast.unparse(node)[:80]} is not a plain value") from None
        if (name := ast.unparse(node.func)) not in known:
            raise unknown_name("family" if known is parts else what, name, known)
        options = {str(keyword.arg): value(keyword.value, parts) for keyword in node.keywords}
        return known[name](*(value(argument, parts) for argument in node.args), **options)

    _require_shallow(str(text), what)
    try:
        tree = ast.parse(str(text).strip(), mode="eval").body
        if not isinstance(tree, ast.Call):
            raise SyntaxError(f"write a call of one of {', '.join(callables)}")
        return value(tree, callables)
    except (SyntaxError, TypeError) as error:
        raise ValueError(f"Cannot read the {what} {_excerpt(text)}: {error.args[0]}.") from None
    except (RecursionError, MemoryError):  # as the parser does on a long chain of signs or sums
        raise _too_deep(text, what) from None


def _require_shallow(text: str, what: str) -> None:
    depths = accumulate((c in "([{") - (c in ")]}") for c in text)
    if max(depths, default=0) > MOST_NESTED:
        raise _too_deep(text, what)


def _too_deep(text: Any, what: str) -> ValueError:
    return ValueError(
        f"The {what} {_excerpt(text)} is nested too deeply: the limit is {MOST_NESTED} levels. "
        "Write a simpler one."
    )


def _excerpt(text: Any) -> str:
    return repr(text if len(str(text)) <= 80 else f"{str(text)[:80]}...")


def _from_file(path: Path, name: str, checked: Callable[[Any], Any]) -> Any:
    if not path.is_file():
        raise ValueError(f"There is no file {str(path)!r}.")
    # Left out of sys.modules, so that the class travels to a cluster by value.
    spec: Any = importlib.util.spec_from_file_location(f"_user_{path.stem}", path)
    module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
        if not hasattr(module, name):
            raise ValueError(f"it defines no {name}")
        found = checked(getattr(module, name))
    except Exception as error:  # the user's own code can raise anything
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == spec.origin]
        line = f", line {frames[-1].lineno}" if frames else ""
        raise ValueError(f"In {path}{line}: {type(error).__name__}: {error}") from None
    return found
