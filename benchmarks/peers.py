"""Our `detect` and `impute` beside each R package that is installed, in one run.

python benchmarks/peers.py [PART OF A CASE'S NAME ...]
"""

from __future__ import annotations

import sys
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from harness import COLUMNS, Timing, print_table, survey, time_ours, time_peer


@dataclass(frozen=True, kw_only=True)
class Case:
    """Our call and the peer's, with cutoffs at the same level wherever both have one."""

    name: str
    method: str
    options: dict[str, Any] = field(default_factory=dict)
    rows: int
    missing: float = 0.0
    spoilt: str | None = None
    package: str
    call: str
    peer_rows: int
    target: int


CASES = [
    Case(
        name="bacon-eem, complete, weighted",
        method="bacon-eem",
        options={"weights": "w"},
        rows=4_000_000,
        package="wbacon",
        call="is_outlier(wBACON(x, w, alpha = 0.01, n_threads = parallel::detectCores()))",
        peer_rows=4_000_000,
        target=6,
    ),
    Case(
        name="bacon-eem, 5% missing, weighted",
        method="bacon-eem",
        options={"weights": "w"},
        rows=2_000_000,
        missing=0.05,
        package="modi",
        call="BEM(x, w, alpha = 0.01 / nrow(x), c0 = 10)$outind",
        peer_rows=50_000,
        target=300,
    ),
    Case(
        name="normal, 5% missing",
        method="normal",
        rows=2_000_000,
        missing=0.05,
        package="norm",
        call="em.norm(prelim.norm(x), showits = FALSE); numeric(0)",  # it fits, and has no scoring
        peer_rows=1_000_000,
        target=10,
    ),
    Case(
        name="contaminated-normal, estimated",
        method="contaminated-normal",
        options={"delta": "estimate", "lam": "estimate"},
        rows=2_000_000,
        package="SeleMix",
        call="ml.est(x, model = 'N')$outlier",
        peer_rows=20_000,
        target=500,
    ),
    Case(
        name="trc, 5% missing, weighted",
        method="trc",
        options={"weights": "w"},
        rows=3_000,
        missing=0.05,
        package="modi",
        call="TRC(x, w, alpha = 0.01 / nrow(x))$outind",
        peer_rows=3_000,
        target=100,
    ),
    Case(
        name="epidemic, 5% missing, weighted",
        method="epidemic",
        options={"weights": "w"},
        rows=3_000,
        missing=0.05,
        package="modi",
        call="EAdet(x, w, plotting = FALSE)$outind",
        peer_rows=3_000,
        target=20,
    ),
    Case(
        name="er, 5% missing, weighted",
        method="er",
        options={"weights": "w"},
        rows=2_000_000,
        missing=0.05,
        package="modi",
        call="seq_len(nrow(x)) %in% ER(x, w, alpha = 0.01 / nrow(x))$outliers",
        peer_rows=20_000,
        target=300,
    ),
    Case(
        name="gimcd, 5% missing",
        method="gimcd",
        rows=2_000_000,
        missing=0.05,
        package="modi",
        call="GIMCD(x, alpha = 0.01 / nrow(x))$outind",
        peer_rows=10_000,
        target=300,
    ),
    Case(
        name="mcd, complete",
        method="mcd",
        rows=2_000_000,
        package="robustbase",
        call="covMcd(x)$mah > qchisq(1 - 0.01 / nrow(x), ncol(x))",
        peer_rows=2_000_000,
        target=5,
    ),
    Case(
        name="mm, 4 covariates",
        method="mm",
        options={"columns": "x0", "covariates": COLUMNS[1:5]},
        rows=1_000_000,
        spoilt="x0",
        package="robustbase",
        call="f <- lmrob(x[, 1] ~ x[, 2:5]); abs(resid(f)) > -qnorm(0.005 / nrow(x)) * f$scale",
        peer_rows=1_000_000,
        target=10,
    ),
]


def describe(side: str, timing: Timing, wrong: np.ndarray) -> dict[str, str]:
    cells = {
        f"{side}: rows": f"{len(wrong):,}",
        f"{side}: rows/s": f"{len(wrong) / timing.seconds:,.0f}",
    }
    if len(timing.result):
        flags = np.nan_to_num(timing.result) > 0
        found = f"{flags[wrong].mean():.3f}, {flags[~wrong].sum():,}"
    else:
        found = "no flags"
    return cells | {f"{side}: recall, false alarms": found}


def run(case: Case) -> dict[str, str]:
    frame, wrong = survey(case.rows, case.missing, case.spoilt)
    options = {"columns": COLUMNS, **case.options}
    ours = time_ours(lambda: frame.outliers.detect(case.method, **options))
    row = {"Work": case.name, **describe("Ours", ours, wrong), "Peer": case.package}
    peer = time_peer(case.package, case.call, frame[: case.peer_rows])
    if isinstance(peer, str):
        return row | {"Peer": f"{case.package}: {peer}"}
    speedup = (case.rows / ours.seconds) / (case.peer_rows / peer.seconds)
    row |= describe("Peer", peer, wrong[: case.peer_rows])
    return row | {"Speed-up": f"{speedup:,.1f}x", "Target": f"{case.target:,}x"}


def determinants() -> list[dict[str, str]]:
    """The log determinant of the raw MCD subset, ours and robustbase's, on the same rows."""
    frame, _ = survey(2_000_000)
    ours = frame.outliers.fit("mcd", columns=COLUMNS).to_xarray()["raw_log_det"].item()
    call = "b <- x[covMcd(x)$best, ]; log(det(cov(b) * (nrow(b) - 1) / nrow(b)))"
    peer = time_peer("robustbase", call, frame)
    theirs = peer if isinstance(peer, str) else f"{peer.result[0]:.4f}"
    return [{"Raw log determinant of": "mcd", "Ours": f"{ours:.4f}", "robustbase": theirs}]


def poem(rows: int = 1_500) -> list[dict[str, str]]:
    """POEM on the same rows and flags. Both replace the outliers and fill the gaps."""
    frame, _ = survey(rows, 0.05)
    model = frame.outliers.fit("bacon-eem", columns=COLUMNS, weights="w")
    scored = frame.outliers.score(model)
    ours = time_ours(lambda: scored.outliers.impute(model, "poem", "replace"))
    row = {"Work": f"poem, {rows:,} rows", "Ours: seconds": f"{ours.seconds:.3f}"}
    table = scored[["outlier", *COLUMNS, "w"]].astype(float)
    peer = time_peer("modi", "POEM(x[, -1], w, outind = x[, 1]); numeric(0)", table)
    if isinstance(peer, str):
        return [row | {"modi: seconds": peer}]
    speedup = f"{peer.seconds / ours.seconds:,.1f}x"
    return [row | {"modi: seconds": f"{peer.seconds:.1f}", "Speed-up": speedup, "Target": "100x"}]


if __name__ == "__main__":
    wanted = [case for case in CASES if any(part in case.name for part in sys.argv[1:] or [""])]
    if wanted:
        print_table([run(case) for case in wanted])
    if any(case.method == "mcd" for case in wanted):
        print()
        print_table(determinants())
    if any(part in "poem" for part in sys.argv[1:] or [""]):
        print()
        print_table(poem())
