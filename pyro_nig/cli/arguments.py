"""The command's arguments. Only the standard library is imported, so that --help is instant."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyro_nig._version import __version__

#: Flags that are the parameter of the same name; one that is not given keeps the library's default.
MODEL_OPTIONS = ("max_components", "preset", "covariance_type", "n_factors", "skew", "resolution")
RUN_OPTIONS = ("n_components", "n_init", "max_iter", "tol", "overlap_penalty", "device")
FORMS = ("auto", "full", "diag", "factor")
_PARAMETER = re.compile(
    r"""('[^']*'|"[^"]*")|\b(max_components|n_components|n_init|max_iter|tol|overlap_penalty"""
    r"""|covariance_type|n_factors|(?:preset|resolution|device)(?==|\smust))\b(?:=(?:'([^']*)'|(\w+)))?"""
)

FILE_HELP = "CSV, TSV, Excel, Parquet, .npy, .h5ad or FCS; - is standard input"
EXAMPLES = """\
examples:
  pyro-nig fit faithful.csv
  pyro-nig fit crabs.csv --truth sp,sex --out results
  pyro-nig fit tubes/*.fcs --out study
  pyro-nig predict results/model.nig more-crabs.csv > predictions.csv
  pyro-nig compare faithful.csv"""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pyro-nig",
        description="Find clusters in skewed, heavy-tailed data, and how many there are.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, summary: str, operands: str) -> argparse.ArgumentParser:
        usage = f"pyro-nig {name} {operands} [options]"
        return commands.add_parser(
            name, help=summary, description=f"{summary.capitalize()[0]}{summary[1:]}.", usage=usage
        )

    fit = command("fit", "cluster the rows of one or more tables", "FILE [FILE ...]")
    fit.add_argument("files", metavar="FILE", nargs="+", help=FILE_HELP)
    _add_table(fit, "write the rows' clusters, report.html, the summary, the model and the plots")
    _add_run(_add_model(fit))
    predict = command("predict", "assign rows to a saved model's clusters, as CSV", "MODEL FILE")
    predict.add_argument("model", metavar="MODEL", type=Path, help="a file such as model.nig")
    predict.add_argument("file", metavar="FILE", help=FILE_HELP)
    _add_table(predict, "write predictions.csv there, in place of printing it", columns=False)
    compare = command("compare", "fit by CAVI and by SVI, and report how they agree", "FILE")
    compare.add_argument("file", metavar="FILE", help=FILE_HELP)
    compare.set_defaults(groups=None)
    _add_table(compare, "write the report and a plot of ELBO against time")
    _add_model(compare)
    for each in (fit, predict):
        each.add_argument(
            "--groups", metavar="COL", help="a column of samples, each with its own shares"
        )
    for each in (fit, predict, compare):
        _add_cytometry(each, fitting=each is not predict)
        _add_reading(each.add_argument_group("reading the file (by default, detected)"))
    return parser


def given(arguments: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    """The values of those options that the user set."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def in_flags(message: str) -> str:
    """Reword a library's message in the command's terms: ``n_init=0`` becomes ``--n-init 0``."""

    def reword(match: re.Match[str]) -> str:
        quoted, name, *value = match.groups()
        return quoted or " ".join(filter(None, [f"--{name.replace('_', '-')}", *value]))

    message = message.replace("see outliers_", "see outlier_score in the rows that --out writes")
    return _PARAMETER.sub(reword, re.sub(r"(?<=\d) sweep(?=s?\b)", " step", message))


def _add_table(parser: argparse.ArgumentParser, out: str, columns: bool = True) -> None:
    add = parser.add_argument
    if columns:
        add("--columns", metavar="A,B", help="names or positions from 1 (default: measurements)")
        add("--exclude", metavar="A,B", help="columns to leave out")
    add("--truth", metavar="COL", help="columns of known classes, to score the clusters against")
    add("--json", action="store_true", help="print one JSON object")
    add("--out", metavar="DIR", type=_folder, help=out)


def _add_model(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("model")
    add, count = group.add_argument, _integer(1)
    add("--seed", metavar="N", type=_integer(0, 2**32 - 1), default=0, help="(default: 0)")
    add("--max-components", metavar="N", type=count, help="the most clusters (default: no limit)")
    add("--n-components", metavar="N", type=count, help="exactly this many clusters")
    add("--preset", choices=("auto", "paper"), help="paper: flat priors, pruning and no search")
    add("--covariance-type", choices=FORMS, help="the form of scale matrices")
    add("--n-factors", metavar="N", type=count, help="the rank of the factor form")
    add("--skew", action=argparse.BooleanOptionalAction, help="(default: chosen from the data)")
    add("--resolution", metavar="STEP", type=float, help="how values were rounded; 0 is not at all")
    add("--max-iter", metavar="N", type=count, help="the most steps of an ascent (default: 2000)")
    return group


def _add_run(group: Any) -> None:
    add = group.add_argument
    add("--overlap-penalty", metavar="X", type=float, help="higher gives fewer, cleaner clusters")
    add("--n-init", metavar="N", type=_integer(1), help="keep the best of N searches")
    add("--tol", metavar="X", type=float, help="stop below this gain in score, a row and step")
    add("--device", metavar="NAME", help="a torch device, such as cuda")


def _add_reading(group: Any) -> None:
    add = group.add_argument
    add("--encoding", metavar="NAME", help="such as utf-16 or cp1251")
    add("--delimiter", metavar="CHAR", help="a character, or comma, semicolon, tab, pipe, space")
    add("--decimal", metavar="MARK", help="point or comma")
    add("--header", action=argparse.BooleanOptionalAction, help="whether columns have names")
    add("--skip-rows", metavar="N", type=_integer(0), help="rows above the table")
    add("--skip-footer", metavar="N", type=_integer(0), help="filled rows below the table")
    add("--sheet", metavar="NAME", help="a workbook's sheet, by name or position from 1")
    add("--dataset", metavar="N", type=_integer(1), help="an FCS file's data set (default: 1)")
    add("--layer", metavar="NAME", help="an .h5ad file's layer or obsm entry, such as X_pca")
    add("--missing", metavar="TEXT", action="append", help="a code for missing; may be repeated")
    add("--arcsinh", metavar="C", type=float, help="model arcsinh(x / C) of every chosen column")


def _add_cytometry(parser: argparse.ArgumentParser, fitting: bool) -> None:
    add = parser.add_argument_group("preparing an FCS file").add_argument
    add("--spillover", metavar="CSV", help="a matrix to use in place of the file's")
    add("--no-compensation", dest="compensation", action="store_false", help="use no matrix")
    if not fitting:  # the model says
        parser.set_defaults(raw=False, cofactor=None, censoring=True)
        return
    add(
        "--cofactor",
        metavar="C",
        type=_cofactors,
        action="extend",
        help="of the stains' arcsinh: 150, or by channel as 150,CD4=500; 0 is linear",
    )
    add("--no-censoring", dest="censoring", action="store_false", help="ignore detectors' limits")
    add("--raw", action="store_true", help="every channel, unprepared, under its detector's name")


def _cofactors(text: str) -> list[tuple[str, float]]:
    parts = [part.rpartition("=") for part in text.split(",")]
    try:
        return [(name.strip(), float(value)) for name, _, value in parts]
    except ValueError:
        raise argparse.ArgumentTypeError(f"needs a number or NAME=NUMBER; got {text!r}") from None


def _integer(low: int, high: int | None = None) -> Callable[[str], int]:
    def integer(text: str) -> int:
        value = int(text)
        if value < low or (high is not None and value > high):
            bounds = f"at least {low}" if high is None else f"from {low} to {high}"
            raise argparse.ArgumentTypeError(f"must be {bounds}; got {value}")
        return value

    return integer


def _folder(text: str) -> Path:
    if not text.strip():  # an unset shell variable must not mean the current folder
        raise argparse.ArgumentTypeError("needs a folder's name")
    return Path(text)
