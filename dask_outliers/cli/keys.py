"""The id, the period and the weights of a file, where the user has named none."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd

from dask_outliers.cli.clues import design, identifiers, panels, times, weights
from dask_outliers.cli.clues.weights import Belief
from dask_outliers.errors import DataError, listing


@dataclass
class Keys:
    """The `roles` that were picked, the columns that are thereby `left_out`, and what to say.

    `unit` is the id of a panel, even of one that is pooled.
    """

    roles: dict[str, str] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    choices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    unit: str | None = None

    def pick_id(self, rows: pd.DataFrame, free: Sequence[str], *, matched: bool) -> None:
        """Find a column that names each row. One that is `matched` with another file must exist."""
        name = identifiers.find_id(rows, [n for n in rows.columns if n not in free])
        if name is None and matched:
            raise DataError(
                "--previous needs a column that names each unit in both files, and none was "
                "found. Name it with --id."
            )
        if name is None:
            return
        self.roles["id"] = name
        self.choices.append(f"{name!r} names the records: it identifies each row (--id).")
        if matched and identifiers.is_row_number(rows[name]):
            self.warnings.append(
                f"{name!r} only counts the rows, so --previous is matched by position. That is "
                "right only if both files list the same units in the same order. If not, pass --id."
            )

    def pick_unit(self, rows: pd.DataFrame, free: Sequence[str], period: str) -> None:
        """Find the id that goes with a period that the user named."""
        panel = panels.find_panel(rows, free, None, period)
        name = panel.unit if panel else panels.returning_id(rows, free, period)
        if name is None and panels.too_thin(rows):
            name = next(filter(identifiers.named_like_id, free), None)
        if name is None:
            raise DataError(
                f"--period needs a column that names each unit, and none repeats over {period!r} "
                "with one row in each period. Name it with --id."
            )
        self.unit = self.roles["id"] = name
        self.choices.append(f"{name!r} names the units: it repeats over {period!r} (--id).")

    def pick_panel(
        self, rows: pd.DataFrame, free: Sequence[str], unit: str | None, *, wanted: bool
    ) -> None:
        """Find an id that repeats over periods. If that is not `wanted`, the rows are pooled."""
        panel = panels.find_panel(rows, free, unit, None)
        if panel is None:
            if wanted:
                self._doubt_panel(rows, free, unit)
            return
        self.unit = panel.unit
        if wanted and not panel.clashes:
            self.roles |= {"id": panel.unit, "period": panel.period}
            self.choices.append(
                f"The file is a panel: {panel.unit!r} names the units (--id) and {panel.period!r} "
                "the periods, so a unit's other periods inform its flags and fills (--period none)."
            )
            return
        self.left_out[panel.period] = times.DATED
        if unit is None:
            self.left_out[panel.unit] = identifiers.IDENTIFIER
        if wanted:
            self.warnings.append(
                f"The file looks like a panel, but some values of {panel.unit!r} occur twice in "
                f"one {panel.period!r}, so the rows are pooled. Remove those repeats and pass "
                f"--period {panel.period}, or pass --period none."
            )

    def _doubt_panel(self, rows: pd.DataFrame, free: Sequence[str], unit: str | None) -> None:
        period = next(filter(times.named_like_period, panels.periods(rows, free)), None)
        if period is None:
            return
        units = [unit] if unit else free
        if name := panels.returning_id(rows, units, period):
            self.warnings.append(
                f"{name!r} recurs over {period!r}, but with several rows in one period, so the "
                "rows are pooled. If the file is a panel, give it one column for the unit and one "
                "for the period, and pass them as --id and --period. If not, pass --period none."
            )
        elif panels.too_thin(rows) and any(map(identifiers.named_like_id, units)):
            self.warnings.append(
                f"The file is too large for a sample to show whether units recur over {period!r}. "
                f"If they do, pass --period {period}. If not, pass --period none."
            )

    def pick_weights(self, rows: pd.DataFrame, free: Sequence[str], *, wanted: bool) -> None:
        """Find the main sampling weight if that is `wanted`, and leave out any others."""
        found = weights.candidates(rows, free, self.unit, designed=design.is_designed(rows))
        likely = [each for each in found if each.belief >= Belief.LIKELY]
        main = next((each for each in likely if wanted and not each.unusable), None)
        others = [each.name for each in likely if each is not main]
        self.left_out |= dict.fromkeys(others, "a sampling weight that is not used (--weights)")
        if main is None:
            doubted = found if wanted else []
            unsure = [each.name for each in doubted if each.belief == Belief.UNSURE]
            self.left_out |= dict.fromkeys(unsure, "perhaps a sampling weight (--weights)")
            self.warnings += filter(None, map(_doubt, doubted))
            return
        self.roles["weights"] = main.name
        self.choices.append(f"{main.name!r} weights the rows: {main.why} (--weights none).")
        if others:
            self.warnings.append(
                f"{main.name!r} is taken as the main weight, though {listing(others)} could be. "
                "Name the right one with --weights."
            )
        elif main.belief < Belief.SURE:
            self.warnings.append(
                f"{main.name!r} is taken for a sampling weight, which is not certain. Confirm it "
                f"with --weights {main.name}, or have it checked with --kinds {main.name}=amount."
            )


def _doubt(candidate: weights.Candidate) -> str | None:
    """What to say of a column named like a weight, when none weights the rows."""
    name, why = candidate.name, candidate.why
    if candidate.belief >= Belief.LIKELY:
        return (
            f"{name!r} looks like a sampling weight, but {candidate.unusable}, so the rows are not "
            f"weighted. Correct it and pass --weights {name}, or pass --weights none."
        )
    if candidate.belief == Belief.UNSURE:
        return (
            f"{name!r} may be a sampling weight or a measurement, and is used as neither: {why}. "
            f"Pass --weights {name}, or have it checked with --kinds {name}=amount."
        )
    if candidate.belief == Belief.PERHAPS_MEASURED:
        return (
            f"{name!r} is taken for a measurement: {why}. If it is a sampling weight, pass "
            f"--weights {name}. If not, pass --weights none."
        )
    return None
