"""SAS, SPSS and Stata files, with their declared missing codes and without value labels."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import dask.dataframe as dd
import pandas as pd

from dask_outliers.errors import DataError
from dask_outliers.io.cells import TEXT
from dask_outliers.io.options import Findings, Options, flag, optional


def read_statistical(path: Path, form: str, options: Options, findings: Findings) -> dd.DataFrame:
    """Open a file that pyreadstat reads with `read_<form>`."""
    _, about = _call(path, form, options.encoding, metadataonly=True)
    if form == "xport" and path.stat().st_size % 80:
        raise DataError(f"{path.name} ends in the middle of a record. Is it cut short?")
    step = max(options.blocksize // (8 * max(len(about.column_names), 1)), 1)
    stored = about.readstat_variable_types
    dtypes: dict[str, Any] = {n: TEXT if stored[n] == "string" else "float64" for n in stored}
    total = 0
    while True:
        chunk, _ = _call(path, form, options.encoding, row_offset=total, row_limit=step)
        total += len(chunk)
        for name in chunk:
            held = pd.api.types.infer_dtype(chunk[name], skipna=True)
            if held in ("date", "datetime", "datetime64", "time"):
                dtypes[name] = TEXT if held == "time" else "datetime64[us]"
            elif held == "integer" and stored[name].startswith("int"):
                dtypes[name] = "Int64"
        if len(chunk) < step or total == about.number_rows:
            break
    if not total or total < (about.number_rows or 0):
        raise DataError(f"{path.name} has {total:,} readable rows. Is it empty or cut short?")
    findings.notes.append("Declared missing codes are missing; labelled values keep their codes.")
    starts = list(range(0, total, step))
    return dd.from_map(
        _load,
        starts,
        args=[step, path, form, options.encoding, dtypes],
        meta=pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in dtypes.items()}),
        divisions=(*starts, total - 1),
        label=f"read-{form}",
    )


def _load(
    start: int, step: int, path: Path, form: str, encoding: str | None, dtypes: dict[str, Any]
) -> pd.DataFrame:
    frame = _call(path, form, encoding, row_offset=start, row_limit=step)[0].astype(dtypes)
    for name in frame.select_dtypes("string"):
        frame[name] = frame[name].replace("", pd.NA)
    frame.index += start
    return frame


def _call(path: Path, form: str, encoding: str | None, **which: Any) -> tuple[pd.DataFrame, Any]:
    readstat = optional("pyreadstat", path.name)
    if encoding:
        which["encoding"] = encoding
    try:
        return getattr(readstat, f"read_{form}")(str(path), **which)
    except (readstat.ReadstatError, readstat.PyreadstatError, ValueError, OverflowError) as error:
        raise DataError(
            f"{path.name} cannot be read: {error}. It is damaged or cut short, or needs an "
            f"option such as {flag('encoding', 'latin1')}."
        ) from error
