"""The commands and options of `dask-outliers`. Their work is in `dask_outliers.cli`.

This module lies outside the package so that `--help` need not wait for pandas and dask.
"""

import atexit
import gc
import sys
from importlib import import_module, metadata
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

_OBJECTS_PER_COLLECTION = 100_000

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


class _WithSettings(TyperCommand):
    """Reads an unknown `--alpha 0.01` as `--set alpha=0.01`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        known = {name: param for param in self.get_params(ctx) for name in param.opts}
        words, spelled = iter(args), []
        for word in words:
            if word == "--":
                spelled += [word, *words]
            elif word in known and word[0] == "-" and not getattr(known[word], "is_flag", False):
                spelled += [word, *([] if (value := next(words, None)) is None else [value])]
            elif word.startswith("--") and word.partition("=")[0] not in known:
                spelled += ["--set", word[2:] if "=" in word else f"{word[2:]}={next(words, '')}"]
            else:
                spelled.append(word)
        return super().parse_args(ctx, spelled)


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


One = str | None
Many = list[str] | None
File = Annotated[str, typer.Argument(metavar="FILE", help="A file, folder, quoted glob or URL.")]
Out = Annotated[str, _option("DIR", "The folder or URL for the results.", "--out", "-o")]
Missing = Annotated[Many, _option("CODES", "Codes or words for no answer: -99, n/a, wages=-9.")]
Outliers = Annotated[
    str, _option("MODE", "In the imputed file: keep (the default), edit, winsorize or replace.")
]
Fill = Annotated[
    str, _option("HOW", "mean, draw or donor. Default: means for amounts, draws for the rest.")
]
Rules = Annotated[One, _option("FILE", "Edit rules: text, validate's YAML or CSV, or Banff's.")]
Reliability = Annotated[
    Many, _option("A=WEIGHT", "A heavier column is changed less readily, and inf never: staff=2.")
]
Bounds = Annotated[
    Many, _option("A=LOW:HIGH", "Short for two rules: age=0:120, or age=0: for one.")
]
Model = Annotated[str, _option("FILE", "The model.json of an earlier run.", "--model", "-m")]
FurtherMissing = Annotated[Many, _option("CODES", "Further codes or words for no answer.")]
Previous = Annotated[One, _option("FILE", "Last period's file, matched on the id.")]
Format = Annotated[
    One, _option("NAME", "csv, parquet, xlsx, sav or dta; or same, to write imputed as FILE is.")
]
Prefix = Annotated[str, _option("TEXT", "Goes before the name of each new column.")]
Scheduler = Annotated[
    str, _option("WHERE", "threads (the default), cluster for a local one, or an address.")
]
NoReport = Annotated[bool, typer.Option("--no-report", help="Write no HTML pages.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in DIR.")]
Encoding = Annotated[One, _option("NAME", "The file's encoding, such as cp1252.")]
Sep = Annotated[One, _option("CHAR", "The separator of fields; tab for a tab.")]
Decimal = Annotated[One, _option("CHAR", "The decimal mark.")]
Thousands = Annotated[One, _option("CHAR", "The separator of thousands.")]
Header = Annotated[int | None, _option("ROW", "The row of the column names, counted from 1.")]
Sheet = Annotated[One, _option("NAME", "The sheet of a workbook, by name or from 1.")]
Text = Annotated[Many, _option("COLUMNS", "Columns to read as text.")]


def _commands() -> Any:
    """What is imported stays to the end, so looking for garbage in it would only take time."""
    fresh = "dask_outliers" not in sys.modules and gc.isenabled()
    if fresh:
        gc.disable()
    try:
        return import_module("dask_outliers.cli.commands")
    finally:
        if fresh:
            gc.freeze()
            gc.set_threshold(_OBJECTS_PER_COLLECTION)
            gc.enable()
            atexit.register(gc.freeze)


def _do(command: str, context: typer.Context) -> None:
    commands = _commands()
    flags = [name for param in context.command.params for name in param.opts if name[0] == "-"]
    raise typer.Exit(commands.main(command, context.params, flags))


def _version(asked: bool) -> None:
    if asked:
        typer.echo(f"dask-outliers {metadata.version('dask-outliers')}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Find the records of a file whose figures do not fit together, and fill its gaps."""


@app.command(cls=_WithSettings)
def run(
    context: typer.Context,
    file: File,
    out: Out,
    id: Annotated[One, _option("COLUMN", "The column that names each record.")] = None,
    period: Annotated[
        One, _option("COLUMN", "The period, if each id has a row in several; or none.")
    ] = None,
    previous: Previous = None,
    columns: Annotated[Many, _option("A,B", "The columns to check. Default: picked.")] = None,
    weights: Annotated[One, _option("COLUMN", "Sampling weights, or none.")] = None,
    by: Annotated[Many, _option("A,B", "Fit one model for each group of these.")] = None,
    covariates: Annotated[Many, _option("A,B", "Trusted columns that predict the others.")] = None,
    method: Annotated[str, _option("NAME", "See `dask-outliers methods`.")] = "auto",
    settings: Annotated[
        Many, _option("NAME=VALUE", "A setting of the method; also as --alpha 0.01.", "--set")
    ] = None,
    transform: Annotated[
        Many, _option("NAME", "auto (the default), none, log, log1p or asinh; also wages=log.")
    ] = None,
    kinds: Annotated[
        Many, _option("A=KIND", "measure, amount, share, count, ordinal or category: rooms=count.")
    ] = None,
    missing: Missing = None,
    not_applicable: Annotated[
        Many, _option("CODES", "True answers outside the model: 0, wages=0, or none.")
    ] = None,
    rules: Rules = None,
    reliability: Reliability = None,
    bounds: Bounds = None,
    seed: Annotated[int, _option("N", "Seeds the fit's sample, and the draws.")] = 0,
    outliers: Outliers = "keep",
    fill: Fill = "auto",
    format: Format = None,
    prefix: Prefix = "",
    scheduler: Scheduler = "threads",
    no_report: NoReport = False,
    overwrite: Overwrite = False,
    encoding: Encoding = None,
    sep: Sep = None,
    decimal: Decimal = None,
    thousands: Thousands = None,
    header: Header = None,
    sheet: Sheet = None,
    text: Text = None,
) -> None:
    """Check a file: write scores, edits, imputed data, a report and a page to review."""
    _do("run", context)


@app.command()
def score(
    context: typer.Context,
    file: File,
    model: Model,
    out: Out,
    previous: Previous = None,
    missing: FurtherMissing = None,
    rules: Rules = None,
    reliability: Reliability = None,
    bounds: Bounds = None,
    outliers: Outliers = "keep",
    fill: Fill = "auto",
    format: Format = None,
    prefix: Prefix = "",
    scheduler: Scheduler = "threads",
    no_report: NoReport = False,
    overwrite: Overwrite = False,
    encoding: Encoding = None,
    sep: Sep = None,
    decimal: Decimal = None,
    thousands: Thousands = None,
    header: Header = None,
    sheet: Sheet = None,
    text: Text = None,
) -> None:
    """Check a new file against a saved model."""
    _do("score", context)


@app.command()
def apply(
    context: typer.Context,
    file: File,
    model: Model,
    decisions: Annotated[
        list[str],
        _option("FILE", "The filled-in edits, or review.html's file. Repeat it for each round."),
    ],
    out: Out,
    previous: Previous = None,
    missing: FurtherMissing = None,
    rules: Rules = None,
    reliability: Reliability = None,
    bounds: Bounds = None,
    outliers: Outliers = "keep",
    fill: Fill = "auto",
    format: Format = None,
    prefix: Prefix = "",
    scheduler: Scheduler = "threads",
    no_report: NoReport = False,
    overwrite: Overwrite = False,
    encoding: Encoding = None,
    sep: Sep = None,
    decimal: Decimal = None,
    thousands: Thousands = None,
    header: Header = None,
    sheet: Sheet = None,
    text: Text = None,
) -> None:
    """Carry out a reviewer's decisions, and record each change."""
    _do("apply", context)


@app.command()
def methods(context: typer.Context) -> None:
    """List the methods and their settings."""
    _do("methods", context)


@app.command()
def demo(context: typer.Context, out: Out = "demo-output", no_report: NoReport = False) -> None:
    """Check an example survey. Results go to demo-output."""
    _do("demo", context)


if __name__ == "__main__":
    app(prog_name="dask-outliers")
