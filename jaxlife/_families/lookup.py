"""Find a built-in family, or generators applied to one, from its name."""

import re
from collections.abc import Callable

from jaxlife._families import catalogue, generators
from jaxlife._families.family import Family
from jaxlife._families.parametric import unknown_name

FAMILIES: dict[str, type[Family]] = {name: getattr(catalogue, name) for name in catalogue.__all__}
GENERATORS = {
    name: getattr(generators, name)
    for name in ("Exponentiated", "Kumaraswamy", "Beta", "McDonald", "MarshallOlkin", "Transmuted")
}


def family_named(
    name: str, other: Callable[[str], type[Family] | None] | None = None
) -> type[Family]:
    """Such as `Weibull` or `Exponentiated(Weibull)`, in any case. `other` may know more names."""
    applied = re.fullmatch(r"\s*([\w-]+)\((.*)\)\s*", name)
    if applied is None and other is not None and (found := other(name)):
        return found
    wanted, known = (applied[1], GENERATORS) if applied else (name, FAMILIES)
    for title, entry in known.items():
        if title.lower() == re.sub(r"[\s_-]", "", wanted).lower():
            return entry(family_named(applied[2], other)) if applied else entry  # type: ignore
    raise unknown_name("generator" if applied else "family", wanted, known)
