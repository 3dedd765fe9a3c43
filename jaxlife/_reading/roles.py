"""Decide what each column is, from its name."""

import re
from typing import Any

from jaxlife._reading.cells import (
    Column,
    is_missing,
    is_number,
    is_self_explaining,
    looks_like_flags,
)
from jaxlife._reading.source import option

ROLES = ("time", "event", "censored", "lower", "upper", "count", "entry")
_RULES_OUT = {
    "time": {"lower", "upper"},
    "event": {"censored", "flag"},
    "censored": {"event", "flag"},
    "lower": {"time", "event", "censored", "flag"},
    "upper": {"time", "event", "censored", "flag"},
}

_UNITS = "hours|hour|hrs|h|days|weeks|months|years|minutes|min|seconds|cycles|km|miles"
_NAMES = {
    "time": rf"((failure|survival|event|exit|run|running|operating|service) ?)?(times?|{_UNITS})"
    rf"( (in )?({_UNITS}))?|t|x|life|life ?times?|duration|age|exit|ttf|time to (failure|event)|"
    "futime|values?|strength|distance|mileage",
    "event": r"(is )?(events?|status|state|failed|failure|fail|dead|death|died|delta|observed)"
    r"( (flag|indicator|code|status|observed))?|f ?(or )?s",
    "censored": r"(is |right )?(censored|suspended|suspension)( (flag|indicator))?",
    "lower": r"(lower|left|low|lo)( (bound|limit|time))?",
    "upper": r"(upper|right|high|hi)( (bound|limit|time))?",
    "count": r"counts?|freq|frequency|quantity|qty|number of units|number in state",
    "entry": r"entry( (time|age))?|age at entry|entered|(left )?truncation( time)?",
    # In R's data sets a `cens` of 1 is a failure, and elsewhere a survivor.
    "flag": r"(cens|censor|censoring)( (flag|indicator|code|status))?",
    "doubtful": r"n|number|num|units|weights?|start( time)?|removals|removed",
}


def role_of(name: str) -> str | None:
    plain = _plain(name)
    return next((role for role, names in _NAMES.items() if re.fullmatch(names, plain)), None)


def same_name(first: Any, second: str) -> bool:
    return str(first).strip().casefold() == second.strip().casefold()


def assign(columns: list[Column], named: dict[str, Any], ignore: list[Any]) -> dict[str, Column]:
    """Columns by role. One that might matter is never passed over in silence."""
    roles = {role: _find(columns, key) for role, key in named.items()}
    taken = [*roles.values(), *(_find(columns, key) for key in ignore)]
    rest = [
        c
        for c in columns
        if not any(c is t for t in taken) and (role_of(c.name) or not all(map(is_missing, c.cells)))
    ]
    settled = {*named}
    for given in named:
        settled |= _RULES_OUT.get(given, set())
    for role in (*ROLES, "flag"):
        matches = [column for column in rest if role_of(column.name) == role]
        if len(matches) > 1 and role not in settled:
            names = " and ".join(repr(column.name) for column in matches)
            wanted = "event" if role == "flag" else role
            raise ValueError(
                f"Columns {names} could each be the {wanted}. Choose with {option(wanted)}."
            )
        if matches and role not in settled:
            roles[role] = matches[0]
    rest = [column for column in rest if not any(column is used for used in roles.values())]

    flagged = roles.keys() & {"event", "censored", "flag"}
    if not roles.keys() & {"time", "lower", "upper"}:
        numeric = [c for c in rest if is_number(c.cells[0]) and not looks_like_flags(c.cells)]
        if len(numeric) != 1:
            listed = ", ".join(repr(column.name) for column in columns)
            raise ValueError(
                f"Which of the columns {listed} holds the times? Name it with {option('time')}."
            )
        roles["time"] = numeric[0]
        rest = [column for column in rest if column is not numeric[0]]
    for column in rest:
        if "time" in roles and not flagged and looks_like_flags(column.cells):
            if len(columns) == 2 and is_self_explaining(column.cells):
                roles["event"] = column
                continue
            raise _doubt(column, "say which units failed", ("event", "censored"))
        if role_of(column.name) == "doubtful" and not {"count", "entry"} & named.keys():
            raise _doubt(column, "be a count or an entry time", ("count", "entry"))
    _check_combination(roles)
    return roles


def _check_combination(roles: dict[str, Column]) -> None:
    def names(*wanted: str) -> str:
        return " and ".join(repr(roles[role].name) for role in wanted if role in roles)

    flags = [role for role in ("event", "censored", "flag") if role in roles]
    bounds = [role for role in ("lower", "upper") if role in roles]
    if len(flags) > 1:
        raise ValueError(
            f"Columns {names(*flags)} both say which units failed. Choose with "
            f"{option('event')} or "
            f"{option('censored')}."
        )
    if len(bounds) == 1:
        raise ValueError(
            f"Column {names(*bounds)} is one bound, and the other is missing. Name it with "
            f"{option('lower')} or {option('upper')}, or name a time with {option('time')}."
        )
    if bounds and (flags or "time" in roles):
        raise ValueError(
            f"Columns {names('time', *flags, *bounds)} do not go together. Use a time with a "
            f"flag, or both bounds, and leave out the rest with {option('ignore')}."
        )


def _doubt(column: Column, purpose: str, roles: tuple[str, str]) -> ValueError:
    return ValueError(
        f"Column {column.name!r} (from line {column.lines[0]}) may {purpose}. Name it with "
        f"{option(roles[0])} or {option(roles[1])}, or leave it out with {option('ignore')}."
    )


def _find(columns: list[Column], key: Any) -> Column:
    matches = [column for column in columns if same_name(key, column.name)]
    if not matches and str(key).isdigit() and 1 <= int(key) <= len(columns):
        return columns[int(key) - 1]
    if len(matches) != 1:
        listed = ", ".join(repr(column.name) for column in columns)
        raise ValueError(
            f"{key!r} is not exactly one of the columns {listed}. Give a name, or a number from 1."
        )
    return matches[0]


def _plain(name: str) -> str:
    """Lower-case words, without a unit or a note in brackets."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"[(\[].*?[)\]]", "", name))
    return " ".join(re.findall(r"[^\W_]+", name.lower()))
