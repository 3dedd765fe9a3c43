"""Calls that are written in a flag or a study file, and users' classes that they name.

Nothing is run but those calls, and a file that is named as `file.py:Class`.
"""

import ast
import importlib.util
import os
import re
import traceback
from collections.abc import Callable, Mapping
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp

import jaxlife as jl
from jaxlife._families.family import require_family
from jaxlife._families.lookup import FAMILIES, family_named
from jaxlife._families.parameters import check_traceable
from jaxlife._families.recipes import DEEPEST
from jaxlife._messages import unknown_name
from jaxlife._schemes.custom import CustomScheme

MOST_NESTED = DEEPEST
"""Brackets within brackets, in a family or any other expression."""
_TRANSFORMS = {"square": jnp.square, "sqrt": jnp.sqrt, "log": jnp.log}
_IN_A_FILE = re.compile(r"(?<![^\s(,={])[^\s(),={][^(),={]*?\.py:\w+")
_QUOTED_KEY = re.compile(r"""\s*(['"]).*?\1\s*:\s*""")


class UsersFiles(NamedTuple):
    """Paths are relative to `folder`. Each file that is read is added to `inputs`."""

    inputs: list[Path]
    folder: Path = Path()

    def find(self, name: str) -> Any:
        """The family, generator or scheme called `file.py:Class`; None for any other name."""
        if ".py:" not in name:
            return None
        file, _, title = name.rpartition(":")
        self.inputs.append(self.folder / os.path.expanduser(file.strip()))
        return _from_file(self.inputs[-1], title)


def call(
    text: Any,
    what: str,
    callables: Mapping[str, Any],
    inner: Mapping[str, Any] | None = None,
    files: UsersFiles | None = None,
) -> Any:
    """Evaluate a call of one of these on literals, distributions, transforms and calls of the
    `inner` ones, and nothing else."""
    require_shallow(str(text), what)
    own: dict[str, Any] = {}

    def stand_in(match: re.Match[str]) -> str:
        key = _QUOTED_KEY.match(match[0])
        start, name = key.end() if key else 0, f"_{len(own)}"
        own[name] = (files or UsersFiles([])).find(match[0][start:])
        return match[0][:start] + name

    def callee(node: ast.expr, is_outermost: bool) -> Callable[..., Any]:
        name, known = ast.unparse(node), callables if is_outermost else inner or {}
        if name in known or name in own:
            return known.get(name) or own[name]
        if is_outermost:
            raise unknown_name(what, name, known)
        try:
            return family_named(name, own.get)
        except ValueError:
            if isinstance(node, ast.Call):
                raise
            raise unknown_name("family", name, {**FAMILIES, **known}) from None

    def value(node: ast.expr, is_outermost: bool = False) -> Any:
        if isinstance(node, ast.Name):
            if node.id in own:
                return own[node.id]()
            if node.id not in _TRANSFORMS:
                raise unknown_name("transform", node.id, _TRANSFORMS)
            return _TRANSFORMS[node.id]
        if isinstance(node, ast.Dict) and all(node.keys):
            pairs: Any = zip(node.keys, node.values)
            return {value(key): value(entry) for key, entry in pairs}
        if not isinstance(node, ast.Call):
            try:
                return ast.literal_eval(node)
            except ValueError:
                raise SyntaxError(f"{ast.unparse(node)[:80]} is not a plain value") from None
        function = callee(node.func, is_outermost)
        options = {str(keyword.arg): value(keyword.value) for keyword in node.keywords}
        return function(*map(value, node.args), **options)

    source = _IN_A_FILE.sub(stand_in, str(text)) if ".py:" in str(text) else str(text)
    try:
        tree = ast.parse(source.strip(), mode="eval").body
        if not isinstance(tree, ast.Call) and source.strip() not in own:
            raise SyntaxError(f"write a call of one of {', '.join(callables)}")
        return value(tree, is_outermost=True)
    except (SyntaxError, TypeError) as error:
        raise ValueError(f"Cannot read the {what} {_excerpt(text)}: {error.args[0]}.") from None
    except (RecursionError, MemoryError):  # as the parser does on a long chain of signs or sums
        raise _too_deep(text, what) from None


def require_shallow(text: str, what: str) -> None:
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


def _from_file(path: Path, name: str) -> Any:
    if not path.is_file():
        raise ValueError(f"There is no file {str(path)!r}.")
    # Left out of sys.modules, so that the class travels to a cluster by value.
    spec: Any = importlib.util.spec_from_file_location(f"_user_{path.stem}", path)
    module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
        if not hasattr(module, name):
            raise ValueError(f"it defines no {name}")
        _try_out(found := getattr(module, name))
    except Exception as error:  # the user's own code can raise anything
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == spec.origin]
        line = f", line {frames[-1].lineno}" if frames else ""
        raise ValueError(f"In {path}{line}: {type(error).__name__}: {error}") from None
    return found


def _try_out(found: Any) -> None:
    """So that a slip in a formula is reported with its line."""
    kind = found if isinstance(found, type) else object
    if issubclass(kind, jl.Generator):
        check_traceable(found(jl.Exponential))
    elif not issubclass(kind, CustomScheme | jl.Model):
        check_traceable(require_family(found))
