"""Judge the columns that have no role.

One that probably changes the answer is refused, with the options that settle it. One that is
plainly harmless is noted. Every other is named in the warning.
"""

import numpy as np

from jaxlife._reading import cells, evidence, names, statuses
from jaxlife._reading.account import Account, listed, option
from jaxlife._reading.cast import Cast
from jaxlife._reading.table import Column

_FEW_CODES = 6
_STATUS_NAMES = ("event", "failed", "survived", "flag")


def judge(cast: Cast, account: Account) -> dict[Column, str]:
    """What became of each unused column: "identifier", "ignored" or "not used"."""
    outcomes = dict.fromkeys(cast.ignored, "ignored")
    unexplained = []
    for column in (column for column in cast.free if column.filled):
        _doubt_runs_of_units(column, cast)
        if evidence.is_identifier(column) and not _is_more_times(column, cast):
            outcomes[column] = "identifier"
        else:
            outcomes[column] = "not used"
            unexplained.append(column)
    for doubt in (_doubt_times, _doubt_counts, _doubt_status, _doubt_start, _doubt_until):
        doubt(unexplained, cast)
    if unexplained:
        _caution(unexplained, cast, account)
    return outcomes


def _caution(columns: list[Column], cast: Cast, account: Account) -> None:
    plural = len(columns) > 1
    words = f"Left out column{'s' * plural} {listed((c.label for c in columns), 30)}"
    time = cast.roles.get("time")
    if time and _has_no_fates(cast):
        words += ", and took every unit for a failure"
    is_guess = time and time.role != "time" and not cast.was_given("time")
    if time and is_guess and any(map(evidence.holds_times, columns)):
        words += f". The time is {time.label}"
    if any(c.hints("identifier") and "id" in names.words_of(c.name) for c in columns):
        words += ". An identifier repeats, but each row was read as a unit of its own"
    if modes := [c for c in columns if c.hints("mode") and not cast.has("cause")]:
        words += f". For competing risks, give {option('cause', modes[0].key)}"
    keys = [column.key for column in columns]
    confirm = option("ignore", keys) if len(str(keys)) < 300 else option("ignore")
    account.cautions.insert(0, f"{words}. To confirm, give {confirm}.")


def _refusal(columns: list[Column], purpose: str, remedy: str) -> ValueError:
    if len(columns) > 1:
        subject = f"Columns {listed((column.shown for column in columns), 16)} may each"
        otherwise = f"If none does, leave them out with {option('ignore')}"
    else:
        subject = f"Column {columns[0].shown} may"
        otherwise = f"If not, leave it out with {option('ignore', columns[0].key)}"
    return ValueError(f"{subject} {purpose}. {remedy} {otherwise}.")


def _naming(role: str, columns: list[Column]) -> str:
    return option(role, columns[0].key) if len(columns) == 1 else option(role)


def _has_no_fates(cast: Cast) -> bool:
    """Whether nothing in use can mark a survivor."""
    if cast.status or cast.has("upper", "n_failed", "n_withdrawn", "survivor_times", "as_of"):
        return False
    time = cast.roles.get("time") or cast.roles["failure_times"]
    return not (evidence.has_marks(time) or cast.request.as_of is not None)


def _is_more_times(column: Column, cast: Cast) -> bool:
    """Whether it is numbers under no name, after the times."""
    time = cast.roles.get("time")
    is_after = time is not None and column.number > time.number
    return is_after and not column.name and evidence.holds_times(column)


def _doubt_runs_of_units(column: Column, cast: Cast) -> None:
    """Among units that are numbered one by one, 7-20 is fourteen of them."""
    is_counted = cast.has("count", "n_failed", "n_withdrawn")
    if is_counted or not (column.hints("identifier") and column.mostly(cells.is_number)):
        return
    for cell in column.filled:
        if isinstance(cell, str) and cells.SPAN.fullmatch(cell.strip()) and cells.is_duration(cell):
            raise column.error(
                column.cells.index(cell),
                "may stand for several units. If so, add a column of counts. If it is one, give "
                f"{option('ignore', column.key)}.",
            )


def _doubt_times(columns: list[Column], cast: Cast) -> None:
    time = cast.roles.get("time")
    if time is None:
        return
    for column in filter(evidence.has_marks, columns):
        if not evidence.has_marks(time) and np.array_equal(column.rough, time.rough):
            remedy = f"It has the censoring marks, so give {_naming('time', [column])}."
            raise _refusal([column], "be the time", remedy)
    if not _has_no_fates(cast):
        return
    for column in (c for c in columns if evidence.holds_times(c) and not evidence.holds_flags(c)):
        is_ragged = evidence.has_blanks(column) or evidence.has_blanks(time)
        if column.role == "survivor_times" or column.role == "survived" and is_ragged:
            remedy = (
                f"If they are other units than those in {time.label}, give "
                f"{option('failure_times', time.key)} and {_naming('survivor_times', [column])}."
            )
            raise _refusal([column], "hold the times of survivors", remedy)
    if cast.was_given("time"):
        return
    alike = [column for column in columns if _is_more_times(column, cast)]
    if not alike and all(evidence.holds_times(c) and not c.hints("covariate") for c in columns):
        grid = np.array([c.rough for c in sorted([time, *columns], key=lambda c: c.number)]).T
        # Split at its spaces, a caption can pass for a header.
        overlap = cast.table.delimiter == " " and grid.min(axis=0).max() < grid.max(axis=0).min()
        is_sorted = len(columns) > 1 or cast.table.delimiter == " "
        are_numbers = not any(column.role or evidence.holds_flags(column) for column in columns)
        alike = columns * bool(are_numbers and (overlap or is_sorted and evidence.run_on(grid)))
    if alike:
        remedy = f"If every value is a time, give {option('layout', 'list')}."
        raise _refusal(alike, f"hold more times, beside {time.label}", remedy)


def _doubt_counts(columns: list[Column], cast: Cast) -> None:
    numeric = [c for c in columns if c.mostly(cells.is_number) and not c.hints("covariate")]
    tallies = [c for c in numeric if evidence.holds_tallies(c) and not c.hints("time")]
    if cast.has("n_failed", "n_withdrawn", "failure_times", "survivor_times"):
        return _doubt_life_table(tallies, cast)
    varied = [column for column in tallies if not column.codes <= {"0", "1"}]
    if _has_no_fates(cast) or cast.has("upper") and not cast.has("count"):
        telling = (
            c for c in varied if c.hints("count") or c.hints("cumulative") or len(c.codes) > 3
        )
        for column in telling:
            if column.hints("failed") and column.hints("cumulative"):
                remedy = f"Write the failures of each row alone, and give {option('n_failed')}."
                raise _refusal([column], "be a running count of failures", remedy)
            if column.hints("failed") and not cast.has("count"):
                remedy = f"If so, give {_naming('n_failed', [column])}."
                raise _refusal([column], "be a count of the failures in each row", remedy)
        for column in (c for c in varied if c.hints("withdrawn") and "0" in c.codes):
            remedy = f"If so, give {_naming('n_withdrawn', [column])}."
            raise _refusal([column], "count the units withdrawn at each failure", remedy)
    weights = [c for c in columns if c.role == "weights" and c.mostly(cells.is_number)]
    if cast.has("count"):
        tallies = []
    elif not cast.has("weights"):
        weights += [column for column in numeric if names.words_of(column.name) == ("weight",)]
    for column in (*tallies, *weights):
        if _may_count_units(column, cast) or column in weights:
            remedy = f"If it is the number of units in each row, give {_naming('count', [column])}."
            if column in weights:
                real = f"If it is each unit's real weight, give {_naming('weights', [column])}."
                remedy = f"{remedy} {real}" if column in tallies else real
            raise _refusal([column], "be a count" if column in tallies else "be a weight", remedy)


def _may_count_units(column: Column, cast: Cast) -> bool:
    values = evidence.numbers_in(column)
    if column.role in ("number", "count"):
        return True
    is_sample_size = values.min() == values.max() == len(column.cells)
    if (
        column.role == "at_risk"
        or column.hints("cumulative")
        or values.max() == 1
        or is_sample_size
    ):
        return False
    time = cast.roles.get("time") or cast.roles["upper"]
    status = cast.status.glimpse if cast.status else [""] * len(time.glimpse)
    # Grouping leaves no two rows alike.
    rows = zip(time.glimpse, cast.roles.get("lower", time).glimpse, status)
    is_grouped = len(set(rows)) == len(time.glimpse)
    if column.role in ("n_failed", "n_withdrawn"):
        return is_grouped
    if column.hints("count"):
        return bool(1 <= values.min() < values.max())
    if not (is_grouped and cast.status and values.min() == 1 and len(values) == len(status)):
        return False
    # Under any name: units that fail by ones and twos, and survive by the dozen.
    meanings = statuses.meanings_of(cast.status, "censored" if cast.has("censored") else "event")
    failed = np.array([meanings.get(cells.code_of(cell)) == cells.FAILURE for cell in status])
    if failed.all() or not failed.any():
        return False
    few = np.median(values[failed]) <= 2 and (values[failed] == 1).sum() > 1
    return bool(few and values[~failed].mean() >= 4 * values[failed].mean())


def _doubt_life_table(tallies: list[Column], cast: Cast) -> None:
    is_complete = cast.has("n_failed") and cast.has("n_withdrawn", "at_risk")
    for column in (c for c in tallies if not c.hints("cumulative")):
        counts = column.hints("count") or column.hints("withdrawn") or column.hints("failed")
        if counts and not is_complete:
            remedy = (
                f"Give {_naming('n_withdrawn', [column])} if they left the test in that row, "
                f"{_naming('at_risk', [column])} if they were on test just before it, or "
                f"{_naming('n_failed', [column])} if they failed."
            )
            raise _refusal([column], "count other units", remedy)


def _doubt_status(columns: list[Column], cast: Cast) -> None:
    if cast.status is not None:
        return _doubt_second_status(columns, cast, cast.status)
    if cast.has("upper", "n_failed", "n_withdrawn", "survivor_times"):
        return
    doubted = list(filter(_may_be_status, columns))
    if not _has_no_fates(cast):
        doubted = [c for c in doubted if c.role in _STATUS_NAMES or evidence.holds_flags(c)]
    if not doubted:
        return
    doubted.sort(key=lambda column: not column.hints("status"))
    if "left" in names.words_of(doubted[0].name):
        remedy = (
            f"If it marks units that had already failed, give {_naming('event', doubted[:1])} and "
            f"their code with {option('left_code')}."
        )
    elif all(statuses.are_yes_or_no(column.codes) for column in doubted):
        remedy = (
            f"Give {_naming('event', doubted)} if 1, yes or a tick marks a failure, or "
            f"{_naming('censored', doubted)} if it marks a survivor."
        )
    else:
        remedy = f"If so, name it with {_naming('event', doubted)}. {statuses.advice(doubted[0])}"
    raise _refusal(doubted, "say which units failed", remedy)


def _may_be_status(column: Column) -> bool:
    codes = column.codes
    if column.role in _STATUS_NAMES and not evidence.holds_dates(column):
        return True
    if column.hints("covariate"):  # as "Failure location" is, unless survivors have none
        is_telling = evidence.has_blanks(column) or any(map(statuses.speaks_of_fate, codes))
        return column.hints("status") and (is_telling or evidence.holds_flags(column))
    if evidence.holds_flags(column) or len(codes) > 1 and codes <= {"-1", "0", "1", "2"}:
        return True
    if column.mostly(cells.is_value):
        is_dated = evidence.holds_dates(column) and evidence.has_blanks(column)
        return column.hints("status") and (is_dated or max(map(len, codes)) == 1)
    if any(map(statuses.speaks_of_survivors, codes)):
        return True
    fates = {code for code in codes if statuses.speaks_of_fate(code) or code in ("f", "s")}
    if column.hints("mode"):  # a mode for every unit means that all failed
        unclear = codes & {"none", "ok", "0", "no"} or any(map(statuses.word_meaning, codes))
        return evidence.has_blanks(column) or bool(unclear)
    is_divided = len(codes) + evidence.has_blanks(column) > 1
    return is_divided and bool(fates or column.hints("status") and len(codes) <= _FEW_CODES)


def _doubt_second_status(columns: list[Column], cast: Cast, status: Column) -> None:
    if cast.was_given("event", "censored"):
        return
    for column in columns:
        is_flag = statuses.are_yes_or_no(column.codes) and len(column.distinct) > 1
        is_rival = column.role in _STATUS_NAMES and len(column.codes) <= _FEW_CODES
        if not (is_rival or is_flag and column.hints("censoring")) or _agrees(column, cast, status):
            continue
        if not is_rival:
            remedy = (
                f"Only one status is read, {status.label}: remove those rows, or give them a code "
                "of their own in it."
            )
            raise _refusal([column], "mark units that are censored otherwise, or void", remedy)
        raise ValueError(
            f"Columns {status.shown} and {column.shown} may both say which units failed, and they "
            f"disagree. Choose with {option('event')} if 1 is a failure, or with "
            f"{option('censored')}; or leave one out with {option('ignore')}."
        )


def _agrees(column: Column, cast: Cast, status: Column) -> bool:
    """Whether its codes follow from the status, and mean the same where they are known."""
    ours = statuses.meanings_of(status, next(r for r in statuses.ROLES if cast.has(r)))
    role = {"failed": "event", "survived": "censored"}.get(column.role or "", "flag")
    theirs = statuses.meanings_of(column, role)
    pairs = {tuple(map(cells.code_of, pair)) for pair in set(zip(status.cells, column.cells))}
    fates = {(code, ours.get(own, own)) for own, code in pairs}
    consistent = all(theirs.get(code, fate) == fate for code, fate in fates)
    return consistent and len(fates) == len({code for code, _ in fates})


def _doubt_until(columns: list[Column], cast: Cast) -> None:
    for column in columns:
        if column.hints("truncation") and evidence.holds_times(column) and not cast.has("until"):
            remedy = (
                f"Give {_naming('until', [column])} if units are here only because they failed by "
                f"then, or {_naming('entry', [column])} if because they outlasted it."
            )
            raise _refusal([column], "be a time of truncation", remedy)


def _doubt_start(columns: list[Column], cast: Cast) -> None:
    """A column that never exceeds the time may be where each unit's observation began."""
    time = cast.roles.get("time")
    if time is None or cast.has("entry", "lower", "origin"):
        return
    ends = [c for c in columns if c.hints("end") and evidence.holds_times(c)]
    for column in columns:
        if not column.hints("start") or column.hints("covariate") or column.hints("status"):
            continue
        if not evidence.never_above(column, time) or not (column.rough > 0).any():
            continue
        is_span = any(np.allclose(end.rough - column.rough, time.rough) for end in ends)
        if evidence.holds_flags(column) or is_span or ends and cast.was_given("time"):
            continue
        remedy = (
            f"Give {_naming('entry', [column])} if units were only watched from then, "
            f"{_naming('lower', [column])} if they failed between then and {time.label}, or "
            f"{_naming('origin', [column])} if the lifetime is the difference."
        )
        raise _refusal([column], "be an entry time or a lower bound", remedy)
    for column in (c for c in ends if evidence.never_above(time, c) and not cast.was_given("time")):
        if column.role in ("upper", "end") and not any(c.role == "start" for c in columns):
            remedy = f"If so, give {option('lower', time.key)} and {_naming('upper', [column])}."
            raise _refusal([column], "be an upper bound", remedy)
