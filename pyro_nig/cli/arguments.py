"""The command's arguments. Only the standard library is imported, so that --help is instant."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

from pyro_nig._version import __version__

#: Flags that are the parameter of the same name; one that is not given keeps the library's default.
MODEL_OPTIONS = ("max_components", "preset", "covariance_type", "n_factors", "skew", "resolution")
RUN_OPTIONS = ("n_components", "n_init", "max_iter", "tol", "overlap_penalty", "device")
#: A column's stated detection limits, with None for a side that is not stated, or False for none.
Limits = tuple[float | None, float | None] | Literal[False]
RESAMPLES = 20
FORMS = ("auto", "full", "diag", "factor")
_PARAMETER = re.compile(
    r"""('[^']*'|"[^"]*")|\b(max_components|n_components|n_init|max_iter|tol|overlap_penalty"""
    r"""|covariance_type|n_factors|held_out|(?:preset|resolution|device|slopes|covariates)"""
    r"""(?==|\smust))\b(?:=(?:'([^']*)'|(\w+)))?"""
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
    compare = command(
        "compare", "fit by CAVI and by SVI or NUTS, and report how they differ", "FILE"
    )
    compare.add_argument("file", metavar="FILE", help=FILE_HELP)
    compare.set_defaults(groups=None, covariates=None, limits=None)
    _add_table(compare, "write the report and a plot of ELBO against time")
    _add_model(compare)
    _add_methods(compare.add_argument_group("methods"))
    for each in (fit, predict):
        each.add_argument(
            "--groups", metavar="COL", help="a column of samples, each with its own proportions"
        )
        each.add_argument(
            "--write-fcs", action="store_true", help="copy FCS files to --out, with the clusters"
        )
    fit.add_argument(
        "--covariates",
        metavar="A,B",
        help="columns on which the clusters' locations depend; C(A) takes numbers as categories",
    )
    predict.add_argument("--covariates", metavar="A,B", help="(default: the model's)")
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
    message = re.sub(r"\bcensoring=False\b", "--no-censoring", message)
    message = re.sub(r"\bcensoring=(?:\{[^}]*\})?", "--limits", message)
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
    add("--max-iter", metavar="N", type=count, help="the most steps of one fit (default: 2000)")
    return group


def _add_run(group: Any) -> None:
    add = group.add_argument
    add("--overlap-penalty", metavar="X", type=float, help="higher gives fewer, cleaner clusters")
    add("--n-init", metavar="N", type=_integer(1), help="keep the best of N searches")
    add("--tol", metavar="X", type=float, help="stop below this gain in score, a row and step")
    add("--slopes", choices=("each", "shared"), help="whether each cluster has its own slopes")
    add(
        "--limits",
        metavar="A=LOW:HIGH",
        type=_limits,
        action="extend",
        help="detection limits, such as lead=0.5: or CD4=:9000; A=none never censors a column",
    )
    add(
        "--stability",
        metavar="N",
        type=_integer(2),
        nargs="?",
        const=RESAMPLES,
        help=f"fit N resamples (default: {RESAMPLES}), and report how stable each cluster is",
    )
    add("--device", metavar="NAME", help="a torch device, such as cuda")


def _add_methods(group: Any) -> None:
    add, count = group.add_argument, _integer(1)
    add("--methods", metavar="A,B", help="any of svi, mean-field, full-rank, nuts; or all")
    add("--n-seeds", metavar="N", type=count, help="run each method N times")
    add("--held-out", metavar="X", type=float, help="the fraction of rows (0.2 with --methods)")
    add("--optim", metavar="NAME", help="an optimiser of pyro.optim, such as ClippedAdam")
    add("--learning-rate", metavar="X", type=float, help="a fixed rate (with --optim: 0.01)")
    add("--num-particles", metavar="N", type=count, help="of each step of SVI")
    add("--subsample-size", metavar="N", type=count, help="the rows of a minibatch")
    add("--num-samples", metavar="N", type=_integer(20), help="draws from each posterior")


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
    add("--layer", metavar="NAME", help="an .h5ad file's layer, obsm entry such as X_pca, or .raw")
    add("--missing", metavar="TEXT", action="append", help="a code for missing; may be repeated")
    add("--arcsinh", metavar="C", type=float, help="model arcsinh(x / C) of every chosen column")


def _add_cytometry(parser: argparse.ArgumentParser, fitting: bool) -> None:
    add = parser.add_argument_group("preparing an FCS file").add_argument
    add("--spillover", metavar="CSV", help="a matrix to use in place of the file's")
    either = argparse.BooleanOptionalAction
    add("--compensation", action=either, help="whether to apply the matrix (default: detected)")
    add("--transformed", action=either, help="whether the stains are transformed already")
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
    add("--no-censoring", dest="censoring", action="store_false", help="treat no value as censored")
    add("--raw", action="store_true", help="every channel, unprepared, under its detector's name")


def _cofactors(text: str) -> list[tuple[str, float]]:
    parts = [part.rpartition("=") for part in text.split(",")]
    try:
        return [(name.strip(), float(value)) for name, _, value in parts]
    except ValueError:
        raise argparse.ArgumentTypeError(f"needs a number or NAME=NUMBER; got {text!r}") from None


def _limits(text: str) -> list[tuple[str, Limits]]:
    def limits(spec: str) -> Limits:
        if spec.strip().lower() in ("none", "off"):
            return False
        low, high = (float(side) if side.strip() else None for side in spec.split(":"))
        ends = [end for end in (low, high) if end is not None]
        if not ends or not all(map(math.isfinite, ends)) or ends != sorted(set(ends)):
            raise ValueError(spec)
        return low, high

    item = r"([^=]+)=([^=,]*)(?:,|$)"  # so a name may hold a comma
    try:
        if re.fullmatch(f"(?:{item})+", text):
            return [(name.strip(), limits(spec)) for name, spec in re.findall(item, text)]
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(
        f"needs NAME=LOW:HIGH with LOW below HIGH, NAME=LOW:, NAME=:HIGH or NAME=none; got {text!r}"
    )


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
