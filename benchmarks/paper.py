"""`make paper`: the figures behind docs/paper.md, from the folder with the three presets' runs.

Without a folder it redraws only the times.
"""

import itertools
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import pipeline
import sere
from benchmarks.measure import table
from pipeline._cli import main
from pipeline._report.style import render

DOCS = Path(__file__).parent.parent / "docs" / "paper"
TIMED_REALIZATIONS = 3
FIGURES = {
    "rzf": ("network_map", "rate_vs_users", "error_vs_users"),
    "zf": ("error_vs_users",),
    "svt": ("error_vs_snr",),
}


def publish(runs: Path) -> None:
    DOCS.mkdir(exist_ok=True)
    for name, figures in FIGURES.items():
        run = runs / f"paper_{name}"
        main(["report", str(run)])
        for part in [*(f"figures/{figure}.png" for figure in figures), "tables/error.md"]:
            shutil.copyfile(run / part, DOCS / f"{name}_{Path(part).name}")


def times() -> None:
    """From runs of their own, since times need few networks and go stale sooner than errors."""
    for name in FIGURES:
        with tempfile.TemporaryDirectory() as run:
            keys = f"experiment=paper_{name}", f"sweep.realizations={TIMED_REALIZATIONS}"
            ds = pipeline.run([*keys, "cluster=serial", f"output={run}"]).load()
            shutil.copyfile(Path(run, "tables/speedup.md"), DOCS / f"{name}_speedup.md")
        if name == "rzf":
            figure = render(pipeline.plots.time_vs_users(ds), "png")
            (DOCS / "rzf_time_vs_users.png").write_bytes(figure)
        speed = pipeline.speedup_table(ds).groupby("method").speedup
        print(name, speed.agg(["mean", "min", "max"]).round(), sep="\n")


def summarize(runs: Path) -> None:
    rows = []
    for name, method in itertools.product(("rzf", "zf"), ("sere", "sere_corrected")):
        ds = pipeline.open_results(runs / f"paper_{name}")
        errors = pipeline.error_table(ds).query("method == @method")
        worst, large = errors.loc[errors.error.idxmax()], errors[errors.K == 1000].error
        rows.append(
            [
                name,
                method,
                f"{worst.signed_error:+.2%} at M={worst.M}, β={worst.beta:g}, K={worst.K}",
                (errors.error > 0.06).sum(),
                f"{large.min():.2%} to {large.max():.2%}",
                errors.infeasible.sum(),
            ]
        )
    head = [
        "precoder",
        "method",
        "worst error",
        "cells over 6%",
        "error at K=1000",
        "infeasible",
    ]
    table("Summary", head, rows)


def fifty_iterations(runs: Path) -> None:
    rows, warned = [], 0
    ds = pipeline.open_results(runs / "paper_rzf")
    for M, beta, K in itertools.product(ds.M.values, ds.beta.values, ds.K.values):
        for realization in range(50 if K == 200 else 5):
            net = pipeline.load_network(
                runs / "paper_rzf", M=M, beta=beta, K=K, realization=realization
            )
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fixed = sere.estimate(net, "sere", iterations=50, precision="double").rate
            warned += bool(caught)
            gap = fixed - sere.estimate(net, "sere", precision="double").rate
            rows.append([np.abs(gap).max(), abs(gap[net.user_subnetwork == net.central].mean())])
    user, mean = np.max(rows, axis=0)
    print(
        f"\n50 iterations: {warned} of {len(rows)} networks unconverged; the worst user is off by"
    )
    print(f"{user:.2g} bit/s/Hz, and the worst central mean by {mean:.2g}.")


if __name__ == "__main__":
    for step in (publish, summarize, fifty_iterations) if sys.argv[1:] else ():
        step(Path(sys.argv[1]))
    times()
