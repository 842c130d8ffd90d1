"""Secrecy rate and data rate against SNR, over the sizes of the paper's Table I."""

from collections.abc import Sequence
from itertools import product

from unfolded_isac.evaluation.bench import Bench
from unfolded_isac.evaluation.sweep import Point, rate_and_share, rate_and_share_in_words, sweep
from unfolded_isac.plots.lines import line_figure
from unfolded_isac.system.diagnosis import proved_impossible
from unfolded_isac.workbench.estimates import percent_of
from unfolded_isac.workbench.outcomes import aim_of
from unfolded_isac.workbench.tables import Row, distinct, pivot, where

_SIZE = ("targets", "users", "antennas")


def run(
    bench: Bench,
    methods: Sequence[str],
    snr_db: Sequence[float],
    users: Sequence[int],
    targets: Sequence[int],
    antennas: Sequence[int],
) -> None:
    report = bench.report
    report.heading("Secrecy rate and data rate against SNR")
    methods = bench.available(methods)
    settings: list[Row] = [
        dict(zip((*_SIZE, "snr_db"), v, strict=True)) for v in product(targets, users, antennas, snr_db)
    ]
    points = list(bench.points(settings, bench.draw))
    rows = sweep(bench, points, methods, "SNR")
    report.text(f"{bench.sample_note(methods)}.")

    plotted = aim_of(rows), "rate", "solved"
    main = [row for row in rows if row["method"] in (bench.network.method, "sdr", *bench.imported)] or rows
    for count in distinct(rows, "targets"):
        title = f"J={count}: {bench.sample_note(distinct(main, 'method'))}"
        figure = line_figure(where(main, targets=count), "snr_db", plotted, by="users", dash="antennas", title=title)
        report.figure(f"snr_j{count}", figure)
    for count, served in product(distinct(rows, "targets"), distinct(rows, "users")):
        if not (own := where(rows, targets=count, users=served)):
            continue
        title = f"K={served}, J={count}: {bench.sample_note(methods)}"
        report.figure(f"snr_k{served}_j{count}", line_figure(own, "snr_db", plotted, by="antennas", title=title))

    shown = min(snr_db, key=lambda value: abs(value - bench.scenario.snr_db))
    report.text(f"{rate_and_share_in_words(rows)}, at {shown:g} dB:")
    report.table(pivot(where(rows, snr_db=shown), _SIZE, rate_and_share))
    report.data("snr", rows)
    _report_infeasible(bench, [point for point in points if not _any_feasible(where(rows, **point[0]))])


def _any_feasible(rows: Sequence[Row]) -> bool:
    return any(row["feasible"].mean > 0 for row in rows)


def _report_infeasible(bench: Bench, points: Sequence[Point]) -> None:
    """Keep what is proved impossible apart from what was not found, and give SLSQP a try at the latter."""
    if not points:
        bench.report.text("Every combination has feasible designs.")
        return
    rows = []
    for names, problem in bench.progress(points, "Infeasible combinations"):
        impossible = percent_of(proved_impossible(problem.batch()).numpy())
        row = names | {"impossible": impossible, "verdict": "proved impossible"}
        if impossible.mean < 100:
            tried = bench.trial(bench.sample(problem, "slsqp"), "slsqp").row()
            found = tried["feasible"].mean
            row["verdict"] = f"SLSQP is feasible on {found:.0f}%" if found else "none found, by SLSQP either"
            if tried["failed"]:
                row["verdict"] = f"none found, and SLSQP {tried['note']}"
        rows.append(row)
    bench.report.text("None of these methods found a feasible design for the following combinations.")
    bench.report.table(rows)
    bench.report.data("snr_infeasible", rows)
