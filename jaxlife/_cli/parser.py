"""The command line's arguments. Nothing here imports JAX."""

import argparse
import os
from collections.abc import Sequence
from typing import Any

from jaxlife import __version__

READER_OPTIONS = {
    "time": "the column of times, by name or by number from 1",
    "event": "the column in which 1, true or yes is a failure",
    "censored": "the column in which 1, true or yes is a survivor",
    "lower": "the column of lower bounds",
    "upper": "the column of upper bounds",
    "count": "the column of counts",
    "entry": "the column of left-truncation times",
    "until": "the column of right-truncation times",
    "weights": "the column of real weights",
    "cause": "the column of causes of failure",
    "origin": "the column of dates or readings from which the times are counted",
    "n_failed": "a life table's column of numbers failed",
    "n_withdrawn": "a life table's column of numbers withdrawn",
    "at_risk": "a life table's column of numbers at risk",
    "failure_times": "a column that lists the times of failures",
    "survivor_times": "a column that lists the times of survivors",
    "failure_code": "the status that marks a failure, such as 2; commas give several",
    "survivor_code": "the status that marks a survivor, or blank",
    "left_code": "the status that marks a left-censored unit",
    "as_of": "the date, or the column, at which units with no time were still running",
    "date_order": "dmy, mdy or ymd",
    "unit": "the unit to which dates and durations are brought, such as hours",
    "decimal": "the decimal mark: . or ,",
    "delimiter": "the character between fields, or tab",
    "encoding": "the text's encoding, such as cp1251",
    "sheet": "the name of a workbook's sheet",
    "layout": "list, if every value is a time; blocks, if the table goes on in further columns",
}
_ABBREVIATED = {"--failure-code": "--fai", "--upper": "--u", "--out": "--o"}
_SHORTEST = {
    ("fit", "--fa"): "--failure-code",
    ("fit", "--m"): "--method",
    ("fit", "--p"): "--plot",
    ("fit", "--pl"): "--plot",
    ("fit", "--plo"): "--plot",
    ("compare", "--s"): "--sheet",
    ("compare", "--m"): "--methods",
    ("study", "--m"): "--methods",
}
_PLOT_KINDS = ("residuals", "coefficients", "life-stress", "probability")
_FAMILY = "a name such as Weibull, 'Exponentiated(Weibull)', or file.py:Class"
_METHODS = (
    "mle, mle-corrected, unbiased, lse, wlse, percentile, moments, l-moments, pwm, mps, cvm, ad, "
    "ad-right, or a call such as 'Percentile(scale=\"log-cdf\")' or "
    "'Bayes({\"rate\": Gamma(2, 1)}, loss=Linex(0.5))'"
)
_EXIT_CODES = """exit codes:
  0  success
  2  bad input
  3  no estimate: the fit failed, or every fit of a comparison or study did"""


def parse(words: Sequence[str]) -> argparse.Namespace:
    if words and words[0] in ("fit", "compare", "study"):
        words = [_spelled_out(word, words[0]) for word in words]
    return build().parse_args(words)


def _spelled_out(word: str, command: str) -> str:
    """An abbreviation keeps its meaning when a later flag begins in the same way."""
    start, equals, value = word.partition("=")
    for flag, shortest in _ABBREVIATED.items():
        if command != "study" and start.startswith(shortest) and flag.startswith(start):
            return flag + equals + value
    return _SHORTEST.get((command, start), start) + equals + value


def build() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxlife",
        description="Fit lifetime distributions, and compare estimators by simulation.",
        epilog=_examples("fit Weibull diesel_fans", "study --help") + "\n\n" + _EXIT_CODES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"jaxlife {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *examples: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=_examples(*examples),
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        sub.add_argument("--json", action="store_true", help="print JSON, for scripts")
        return sub

    fit = command(
        "fit",
        "fit one family to a sample",
        "fit Weibull diesel_fans",
        "fit ExponentiatedGamma fans.csv --method wlse --fixed rate=0.001",
        "fit Weibull fans.csv --by supplier",
        "fit Weibull lung.csv --formula 'age + sex' --model ph",
        "fit LogNormal motor_insulation --formula 'arrhenius(celsius)' --at celsius=130",
        "fit my_family.py:Maxwell fans.xlsx --time hours --event status --failure-code 2",
    )
    fit.add_argument("family", help=_FAMILY)
    _data_arguments(fit)
    fit.add_argument("--method", default="mle", help=f"{_METHODS} (default: mle)")
    _many(fit, "--start", "NAME=VALUE", "starting values; none are needed")
    fit.add_argument("--by", metavar="COLUMN", help="fit each group that this column defines")
    fit.add_argument(
        "--plot", metavar="FILE", type=_path, help="save a plot of the fit over the data"
    )
    group = _regression_arguments(fit)
    group.add_argument("--robust", action="store_true", help="use sandwich standard errors")
    group.add_argument("--cluster", metavar="COLUMN", help="rows that share it may be dependent")
    _many(group, "--at", "NAME=VALUES", "covariates to predict at; commas give several rows")
    _many(group, "--predict", "CALL", "what to predict (default: 'quantile(0.1)' and median)")
    group.add_argument("--plot-kind", choices=_PLOT_KINDS, help="the default is residuals")

    compare = command(
        "compare",
        "fit several families, and rank them by AIC",
        "compare ball_bearings",
        "compare glass_fibres --full",
        "compare fans.csv --families Weibull LogNormal --methods mle mps --out table.tex",
    )
    _data_arguments(compare)
    _many(
        compare,
        "--families",
        "FAMILY",
        "the default suits the data: for lifetimes, Exponential, Weibull, Gamma, LogNormal and "
        "LogLogistic",
    )
    _many(compare, "--methods", "METHOD", "the default is mle")
    compare.add_argument(
        "--full",
        action="store_true",
        help="add standard errors, W*, A*, and Kolmogorov-Smirnov with a bootstrap p-value",
    )
    compare.add_argument("--reps", type=int, help="the size of that bootstrap (default: 999)")
    compare.add_argument("--seed", type=int, help="its seed (default: 0)")

    study = command(
        "study",
        "run a Monte Carlo study",
        "study GeneralizedRayleigh --truth power=0.5,2 rate=1 --n 20 50 --methods mle wlse",
        "study Weibull --truth shape=2 scale=1 --n 30 --censoring 'TypeII(fraction=0.8)'",
        "study Weibull --truth shape=1,2 scale=1 --n 20 --intervals wald,profile --tests shape=1",
        "study design.toml --reps 100000 --checkpoint progress --out results.parquet",
    )
    study.add_argument(
        "family",
        help=f"{_FAMILY}; or a TOML file, which flags override. One with a formula or a "
        "file.py:Class runs code",
    )
    _many(
        study,
        "--truth",
        "NAME=VALUES",
        "true values; commas give a grid. With family=NAME they are another family's",
    )
    _many(study, "--n", "N", "sample sizes")
    _many(study, "--methods", "METHOD", _METHODS)
    _many(study, "--known", "NAME", "parameters held at their true values")
    _many(study, "--censoring", "SCHEME", "such as none or 'TypeI(time=100)'")
    _many(study, "--targets", "CALL", "more to estimate, such as 'sf(100)' or 'quantile(0.1)'")
    _inquiry_arguments(study)
    study.add_argument(
        "--checkpoint", metavar="DIR", type=_path, help="keep finished work here, and resume"
    )
    study.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    study.add_argument(
        "--workers", type=int, help="the number of threads (default: to suit the work)"
    )
    study.add_argument(
        "--no-keep-estimates",
        dest="keep_estimates",
        action="store_false",
        default=None,
        help="keep only the summary, in constant memory",
    )
    group = _regression_arguments(study)
    group.add_argument(
        "--covariates", metavar="FILE", type=_path, help="the design, with a row for each unit"
    )
    _many(group, "--at", "NAME=VALUE", "the covariates at which the targets are")

    report = command(
        "report",
        "write the numerical part of a paper on one family",
        "report my_family.py:PowerLindley glass_fibres --out paper",
        "report 'Transmuted(Weibull)' first.csv second.csv --skip simulation --out paper",
        "report my_family.py:Mine --truth a=0.5,2 b=1 --n 20 50 100 --reps 10000 --out paper",
    )
    _report_arguments(report)

    reproduce = command(
        "reproduce",
        "rerun a published study",
        "reproduce kundu-raqab-2005 --out tables",
        "reproduce hassan-2014 --reps 200",
    )
    reproduce.add_argument(
        "name",
        help="kundu-raqab-2005, shawky-bakoban-2012, abu-zinadah-al-oufi-2016, hassan-2014 or "
        "al-babtain-2015",
    )
    reproduce.add_argument(
        "--out", metavar="DIR", type=_path, help="write the tables, figures and studies here"
    )
    for sub in (report, reproduce):
        sub.add_argument("--quiet", action="store_true", help="do not name each part as it runs")
    for sub, default in (
        (study, "1000"),
        (report, "1000, or fewer for a large family"),
        (reproduce, "the paper's"),
    ):
        sub.add_argument("--reps", type=int, help=f"replications in each cell (default: {default})")
        sub.add_argument("--seed", type=int, help="the seed (default: 0)")
    for sub, more in ((fit, ""), (compare, ""), (study, ", .parquet")):
        sub.add_argument(
            "--out", metavar="FILE", type=_path, help=f"also write .csv, .md, .tex{more} or .json"
        )

    command("families", "list the built-in families and generators", "families")
    return parser


def _inquiry_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("intervals, tests and criteria")
    group.add_argument(
        "--intervals",
        metavar="LEVEL|KINDS",
        help="report coverage too: a level, or with commas some of wald, wald-plain, profile, "
        "bootstrap, bootstrap-t, credible and hpd",
    )
    group.add_argument("--level", type=float, help="of those kinds of interval (default: 0.95)")
    group.add_argument(
        "--bootstrap", type=int, metavar="B", help="refits in each replication (default: 1000)"
    )
    _many(group, "--tests", "TEST", "ks, cvm, ad, w_star, a_star; or a null: shape=1, or a family")
    group.add_argument("--alpha", type=float, help="the tests' level (default: 0.05)")
    _many(group, "--candidates", "FAMILY", "families between which the criteria choose")


def _report_arguments(report: argparse.ArgumentParser) -> None:
    report.add_argument("family", help=_FAMILY)
    _data_arguments(report, nargs="*")
    report.add_argument(
        "--out", metavar="DIR", type=_path, default="report", help="the folder (default: report)"
    )
    report.add_argument("--title", help="in place of the family's name")
    _many(report, "--only", "PART", "check, shapes, properties, data or simulation")
    _many(report, "--skip", "PART", "parts to leave out")
    _many(report, "--rivals", "FAMILY", "families to compare with, or none")
    _many(report, "--submodels", "NAME=VALUE", "what each holds, as in a=1 a=1,b=1; or none")
    report.add_argument("--bootstrap", type=int, metavar="REPS", help="samples behind a p-value")
    for flag, use in (("--members", "figures and tables"), ("--truth", "simulation")):
        words = f"values for the {use}; commas give a grid, and the flag may be repeated"
        report.add_argument(flag, nargs="+", action="append", metavar="NAME=VALUES", help=words)
    _many(report, "--n", "N", "the simulation's sample sizes (default: 25 50 100 200)")
    _many(report, "--methods", "METHOD", "its estimators (default: mle lse wlse mps cvm ad)")
    _many(report, "--censoring", "SCHEME", "its schemes, such as 'TypeII(fraction=0.8)'")


def _regression_arguments(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("regression")
    group.add_argument(
        "--formula",
        action="append",
        help="such as 'age + sex', or for one parameter 'shape ~ sex', which may be repeated. "
        "It is run as code, as file.py:Class is",
    )
    group.add_argument("--model", help="what the formula multiplies: aft (the default), ph or po")
    return group


def _data_arguments(parser: argparse.ArgumentParser, nargs: Any = None) -> None:
    parser.add_argument(
        "data",
        nargs=nargs,
        type=_path,
        help="a CSV, TSV, xlsx, Parquet or JSON file, - for standard input, or one of "
        "aarset_devices, ball_bearings, diesel_fans, glass_fibres, mceg_simulated and "
        "motor_insulation",
    )
    _many(parser, "--fixed", "NAME=VALUE", "parameters to hold")
    group = parser.add_argument_group("reading the file (needed only if it is ambiguous)")
    for name, words in READER_OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", help=words)
    _many(group, "--ignore", "COLUMN", "columns to leave out, or lines, as in 'line 7'")


def _path(word: str) -> str:
    """A shell leaves `~` alone inside quotes, and after `--out=`."""
    return os.path.expanduser(word)


def _many(parser: Any, flag: str, metavar: str, words: str) -> None:
    parser.add_argument(flag, nargs="+", action="extend", metavar=metavar, help=words)


def _examples(*lines: str) -> str:
    return "examples:\n" + "\n".join(f"  jaxlife {line}" for line in lines)
