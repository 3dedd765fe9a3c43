"""What happens when a subclass of `Family` is defined: its support and formulas are taken in.

Inside the library, `_logpdf` is the bare formula; the public `logpdf` adds limits and masks.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from jaxlife._families import forms, from_hazard, from_quantile
from jaxlife._families.adoption import adopted
from jaxlife._families.guards import public
from jaxlife._families.keeping import inherited, kept, kept_closed_form
from jaxlife._families.moving import OwnEnds, hull
from jaxlife._families.properties import YIELDING, Properties
from jaxlife._families.ranges import Support, between

TAILS = ("logcdf", "logsf")
DEFINING = ("logpdf", *TAILS)
FORMULAS = (*DEFINING, "quantile")
_CLOSED_FORMS = {
    *(name for name, own in vars(Properties).items() if name[0] != "_" and inspect.isfunction(own)),
    *forms.PLAIN,
    "reversed_hazard",
} - {"expect", "hazard_shape"}

# What holds only so long as the formulas that it came with do.
_SHORTCUTS = (
    *("_tails", "_final_tails", "_invert", "_inverts_directly", "_power", "_shape_moments"),
    *("_is_unchecked", "_integrates_tails", "_integrates_anywhere", "_log_hazard", "_plain"),
    *("_is_guessed", "_breakpoints", "_components", "_causes", "_central"),
)


def check_names(cls: Any, root: Any) -> None:
    for name in cls.parameters:
        if hasattr(root, name) and name not in YIELDING:
            raise ValueError(
                f"{cls.__name__}'s parameter {name!r} would hide Family.{name}; rename it."
            )
    for name in inspect.get_annotations(cls):
        is_missing = not hasattr(cls, name) or name in YIELDING and name not in vars(cls)
        if is_missing and not name.startswith("_") and name not in cls.parameters:
            raise ValueError(
                f"{cls.__name__}'s {name!r} needs a range: write {name} = jl.positive(), "
                "jl.real() or jl.between(lo, hi)."
            )


def settle_support(cls: Any, root: Any) -> None:
    declared, cls._written = inspect.getattr_static(cls, "support"), inherited(cls)
    cls._holds_code = False  # until its formulas are in, there is nothing to trace
    as_declared = vars(root)["_current_support"]
    if isinstance(declared, property):
        ends: Any = declared.fget
        _derive_support(cls, root, partial(hull, ends=ends), kept(cls, "support", ends, ()))
    elif isinstance(declared, Support):
        cls._range, cls.support, cls._current_support = declared, OwnEnds(), as_declared
    elif not isinstance(declared, OwnEnds):
        if callable(declared):
            raise ValueError(f"Put @property on the line above {cls.__name__}'s `def support`.")
        limits = between(*declared)
        cls._range = Support(limits.low, limits.high)
        if "support" in vars(cls):
            cls._ends, cls._current_support = root._ends, as_declared


def _derive_support(cls: Any, root: Any, derive: Callable[[Any], Support], ends: Any) -> None:
    def current_support(family: Any) -> Support:
        found = derive(family)
        if found.moves and family._ends is root._ends:
            family._ends = ends
        return found

    cls._ends, cls._current_support = root._ends, classmethod(current_support)
    cls._range, cls.support = current_support(cls), OwnEnds()


def install_formulas(cls: Any, root: Any) -> None:
    _take_in_formulas(cls, root)
    for name in _CLOSED_FORMS - cls._plain.keys():
        own = inspect.getattr_static(cls, name)
        if inspect.isfunction(own) and not (_is_ours(own) or hasattr(own, "is_kept")):
            setattr(cls, name, kept_closed_form(cls, name, own, getattr(root, name)))
    cls._holds_code = bool(cls._written) or any(part._holds_code for part in cls._made_from())


def _is_ours(code: Any) -> bool:
    return str(code.__module__).startswith("jaxlife.")


def _take_in_formulas(cls: Any, root: Any) -> None:
    typed = {name: vars(cls)[name] for name in FORMULAS if name in vars(cls)}
    if _is_built_in(cls):
        for name, formula in typed.items():
            _install(cls, name, formula)
        return
    plain = {name: vars(cls)[name] for name in forms.PLAIN if callable(vars(cls).get(name))}
    typed = {name: kept(cls, name, formula, (0.5,)) for name, formula in typed.items()}
    inherits_logs = any(map(cls._gives, (*DEFINING, "tails"))) and not cls._plain
    if typed.keys() & set(DEFINING):
        _forget_inherited(cls, root)
    elif not inherits_logs and (plain or typed):
        # Beside a log form, a plain one only replaces the method of its name.
        plain = {name: kept(cls, name, formula, (0.5,)) for name, formula in plain.items()}
        for name, formula in plain.items():
            setattr(cls, name, forms.two_faced(name, formula, getattr(root, name)))
        plain = cls._plain | plain | typed
        _forget_inherited(cls, root)
        cls._plain, typed = plain, typed | forms.log_forms(plain)
    for name, formula in typed.items():
        _install(cls, name, adopted(name, formula))
    if vars(cls).get("_plain") and not typed.keys() & set(DEFINING):
        (_derive_from_hazard if "hazard" in cls._plain else _derive_from_quantile)(cls, root)


def _derive_from_hazard(cls: Any, root: Any) -> None:
    if cls._range.is_discrete:
        raise ValueError(f"{cls.__name__} is discrete, so give its pdf, cdf or sf.")
    cls._log_hazard = adopted("hazard", forms.logged(cls._plain["hazard"]))
    cls._tails = from_hazard.tails
    _install(cls, "logpdf", from_hazard.logpdf)


def _derive_from_quantile(cls: Any, root: Any) -> None:
    if cls._range.is_discrete:
        raise ValueError(f"{cls.__name__} is discrete, so give its pdf, cdf or sf.")
    cls._tails, cls._invert = from_quantile.tails, from_quantile.inverse
    cls._inverts_directly = True
    _install(cls, "logpdf", from_quantile.logpdf)
    if cls.parameters and inspect.getattr_static(cls, "support") is root.support:
        _derive_support(cls, root, from_quantile.support, from_quantile.ends)


def _install(cls: Any, name: str, formula: Any) -> None:
    setattr(cls, f"_{name}", formula)
    setattr(cls, name, public(name, formula))


def _forget_inherited(cls: Any, root: Any) -> None:
    """A subclass that rewrites a formula is no longer described by what we made of the others."""
    for name in (*FORMULAS, "moment", "mean"):
        owner = next(base for base in cls.__mro__ if name in vars(base))
        if _is_built_in(owner) or name in DEFINING and vars(owner).get("_plain"):
            for spelling in {name, f"_{name}"} & set(dir(root)):
                setattr(cls, spelling, getattr(root, spelling))
    for name in _SHORTCUTS:
        setattr(cls, name, inspect.getattr_static(root, name))


def _is_built_in(family: type) -> bool:
    return family.__module__.startswith(("jaxlife._families.", "jaxlife._regression."))
