"""The commands, their options and their help. Nothing here imports a numerical library."""

import argparse
from typing import Any, NoReturn

from reparam import __version__

_ABOUT = """\
Find what a model identifies, estimate it, and get tests and confidence sets
that stay valid however weak identification is."""

_EXAMPLES = {
    "reparam": """\
examples:
  reparam demo
  reparam derive model.toml
  reparam fit model.toml data.csv --interval "a + c" --test "c = 0.5"

A model file is TOML. In this one, c is lost when b is zero:

  kind = "regression"
  outcome = "y"
  mean = "a + b*exp(c*x)"
  beta = ["b"]

  [parameters]
  a = [-inf, inf]
  b = [-5, 5]
  c = [0.2, 2]

`reparam COMMAND --help` lists a command's options. Compiled programs are kept
in your cache folder; set REPARAM_CACHE to another folder, or to "off".""",
    "derive": """\
examples:
  reparam derive model.toml
  reparam derive model.toml --pi c --steps --verify
  reparam derive model.toml --latex > derivation.tex""",
    "fit": """\
examples:
  reparam fit model.toml data.csv
  reparam fit model.toml table.csv --counts count --interval "pi2 - pi1"
  reparam fit model.toml data.dta --cluster state --test "a = 0; c = 1" --json
  reparam fit moments.toml series.csv --hac 4 --statistic ar --interval c
  reparam fit iv.toml panel.dta --absorb firm --absorb year --cluster firm
  reparam fit curve.toml doses.csv --predict new.csv --level 0.95 --plot curve.png

Without --interval or --test, the table has a robust set for every parameter.
Write --interval=-c for an expression that starts with a minus sign.""",
    "compare": """\
examples:
  reparam compare ols.toml iv.toml data.csv --interval b --latex""",
    "diagnose": """\
examples:
  reparam diagnose moments.toml data.csv
  reparam diagnose moments.toml series.csv --hac auto --json""",
    "export": """\
examples:
  reparam export model.toml model.reparam    for reparam.load_compiled
  reparam export model.toml objective.py     a module that needs only jax
  reparam export model.toml objective.py --backend numpy""",
}


class UsageError(Exception):
    """A command line that cannot be run as it stands."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **options)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See `{self.prog} --help`.")


def build_parser() -> argparse.ArgumentParser:
    """The parser. An option that is not given is None, so that the library's default applies."""
    parser = _Parser(prog="reparam", description=_ABOUT, epilog=_EXAMPLES["reparam"])
    parser.add_argument("--version", action="version", version=f"reparam {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        return commands.add_parser(
            name, help=summary, description=description, epilog=_EXAMPLES.get(name)
        )

    command("demo", "standard and robust intervals on real data with weak instruments")
    _derive(command("derive", "show what a model identifies, and the coordinates that show it"))
    _fit(command("fit", "estimate a model, with robust tests and confidence sets"))
    _compare(command("compare", "fit several models to one file, and set them side by side"))
    _diagnose(command("diagnose", "look for weakly identified directions, whatever their source"))
    _export(command("export", "write the transformed criterion for use elsewhere"))
    return parser


def _derive(parser: argparse.ArgumentParser) -> None:
    _model(parser)
    _coordinates(parser)
    parser.add_argument("--data", metavar="FILE", help="read the model on these rows")
    output = _output(parser)
    output.add_argument("--steps", action="store_true", help="the whole derivation, step by step")
    parser.add_argument(
        "--verify", action="store_true", help="check the result; the status is 1 if a check fails"
    )


def _fit(parser: argparse.ArgumentParser) -> None:
    _model(parser)
    _data(parser)
    add = parser.add_argument_group("questions").add_argument
    add(
        "--interval",
        action="append",
        metavar="EXPR",
        help="a confidence set for a function of the parameters; may be repeated",
    )
    add(
        "--test",
        action="append",
        metavar='"EXPR = VALUE"',
        help="a hypothesis, with ; between the parts of a joint one; may be repeated",
    )
    add(
        "--j-test",
        nargs="?",
        const="modified",
        choices=("modified", "hansen"),
        help="test the overidentifying restrictions (default: modified)",
    )
    add(
        "--margins",
        nargs="*",
        metavar="COL",
        help="average marginal effects of these columns, or of all",
    )
    add(
        "--predict",
        metavar="FILE",
        help="the mean on the rows of a data file, with a band if --level is given",
    )
    add("--function", metavar="EXPR", help="for --margins and --predict, in place of the mean")
    add("--fitted", metavar="OUT", help="write the fitted values and residuals to a CSV file")
    add("--plot", metavar="OUT", help="draw the data, the curve and its band in an image file")
    add("--plot-column", metavar="COL", help="for the axis of --plot, if the mean reads several")
    _testing(parser)
    _fitting(parser)
    _coordinates(parser)
    _output(parser)


def _compare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("models", nargs="+", metavar="MODEL", help="a model file for each column")
    _data(parser)
    parser.add_argument(
        "--interval",
        action="append",
        metavar="EXPR",
        help="a row of the table; may be repeated (default: the parameters)",
    )
    _testing(parser)
    _fitting(parser)
    _output(parser)


def _testing(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("tests and confidence sets").add_argument
    add("--level", type=float, help="the confidence level (default: 0.95)")
    add("--statistic", choices=("qlr", "wald", "t", "ar", "k", "clr"), help="(default: qlr)")
    add(
        "--critical-value",
        metavar="RULE",
        help="calibrated, type2, type1, least-favorable, bonferroni, bonferroni-joint or standard "
        "(default: type2 where its assumptions hold, and otherwise calibrated)",
    )
    add("--alternative", choices=("two-sided", "less", "greater"), help="for --statistic t")
    add(
        "--projection",
        action="store_const",
        const=True,
        help="for --statistic ar: do not assume that the other parameters are identified",
    )
    add("--draws", type=int, metavar="N", help="of the limit experiment")
    add("--seed", type=int, metavar="N", help="for those draws (default: 0)")


def _fitting(parser: argparse.ArgumentParser) -> None:
    add = _estimation(parser).add_argument
    add(
        "--weighting",
        metavar="HOW",
        help="for moments and links: two-step (the default), identity, iterated, cue, 2sls, liml, "
        "or a .json file that holds a matrix",
    )
    add(
        "--absorb",
        action="append",
        metavar="COL",
        help="fixed effects, as in firm or firm:year; may be repeated",
    )
    add("--fix", metavar="NAME=VALUE", help="parameters to hold at values, as in h=1,a=0")
    add(
        "--small-sample",
        action="store_const",
        const=True,
        help="t and F for standard intervals and critical values",
    )
    add("--search", choices=("global", "local"), help="local goes only downhill from --start")


def _diagnose(parser: argparse.ArgumentParser) -> None:
    _model(parser)
    _data(parser)
    _estimation(parser)
    add = parser.add_argument_group("quasi-Jacobian").add_argument
    add(
        "--scale",
        metavar="UNITS",
        help="the parameters' units: one number, values as in a=1,c=100, or range for the widths "
        "of their bounds",
    )
    add("--kernel", choices=("uniform", "epanechnikov", "cosine"), help="(default: uniform)")
    add("--bandwidth", type=float, metavar="X", help="(default: sqrt(2 log log n / n))")
    add(
        "--cutoff", type=float, metavar="X", help="for singular values (default: sqrt(2 log n / n))"
    )
    add("--draws", type=int, metavar="N", help="points drawn from the level set")
    add("--seed", type=int, metavar="N", help="for those draws (default: 0)")
    _output(parser)


def _export(parser: argparse.ArgumentParser) -> None:
    _model(parser)
    parser.add_argument(
        "out",
        metavar="OUT",
        help="a standalone module if it ends in .py, otherwise a file for reparam.load_compiled",
    )
    parser.add_argument(
        "--backend", choices=("jax", "numpy"), help="what a module may import (default: jax)"
    )
    _coordinates(parser)


def _model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file (TOML)")


def _data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data",
        metavar="DATA",
        help="a CSV, TSV, Excel, Stata or Parquet file; for a link model, JSON or TOML with the "
        "keys estimates, covariance and nobs",
    )
    add = parser.add_argument_group("rows").add_argument
    add("--counts", metavar="COL", help="how many observations each row stands for")
    add("--weights", metavar="COL", help="sampling weights")
    add(
        "--cluster",
        action="append",
        metavar="COL",
        help="groups of dependent rows; twice for two ways",
    )
    add(
        "--hac",
        metavar="SPEC",
        help="for rows in time order: auto, a number of lags, a kernel (bartlett, parzen, "
        "quadratic-spectral), or both, as in parzen,8",
    )


def _estimation(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("estimation")
    group.add_argument(
        "--covariance",
        choices=("robust", "classical", "hessian", "hc1", "hc2", "hc3"),
        help="(default: classical for a likelihood, otherwise robust)",
    )
    group.add_argument("--start", metavar="NAME=VALUE", help="starting values, as in a=1,c=0.5")
    return group


def _coordinates(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("coordinates").add_argument
    add(
        "--pi",
        action="append",
        metavar="NAME",
        help="a parameter that is to index an unidentified direction; one --pi for each",
    )
    add(
        "--method",
        choices=("symbolic", "numeric"),
        help="numeric integrates the null vector fields (default: symbolic where possible)",
    )


def _output(parser: argparse.ArgumentParser) -> Any:
    formats = parser.add_argument_group("output").add_mutually_exclusive_group()
    formats.add_argument("--json", action="store_true", help="one JSON object; infinity is 1e999")
    formats.add_argument("--latex", action="store_true", help="a LaTeX fragment")
    return formats
