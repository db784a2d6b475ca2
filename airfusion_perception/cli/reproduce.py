"""`airfusion reproduce`."""

import sys
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from airfusion_perception.cli.tables import print_folder, print_rows, print_skipped
from airfusion_perception.common.errors import InputError
from airfusion_perception.evaluation.results.files import table_files, write_tables
from airfusion_perception.evaluation.results.rows import Row, mean_over_seeds
from airfusion_perception.evaluation.results.sweep_tables import (
    TABLES,
    reference_points,
    sweep_tables,
)
from airfusion_perception.experiments import synthetic
from airfusion_perception.experiments.perception import EQUAL_POWER, paper_points
from airfusion_perception.plots.report import REPORT_FILES, draw_results
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.job import start_job
from airfusion_perception.runs.schema import Reproduce

_SYNTHETIC = {
    "synthetic_power": ("error against power", synthetic.error_against_power),
    "synthetic_heterogeneity": (
        "error against heterogeneity",
        synthetic.error_against_heterogeneity,
    ),
    "table1": ("Table 1", synthetic.enumerated_solutions),
}
_SYNTHETIC_SETTINGS = ("scheme", "power_dbm", "entropy_bits", "subcarriers")
_TABLES = ("against_power", "equal_power", "latency", *TABLES[1:], *_SYNTHETIC)
_PRODUCTS = (*table_files(_TABLES), *REPORT_FILES, "table1.tex")


def run(call: Invocation) -> None:
    for name in filter(call.sets, Reproduce.fixed):
        raise InputError(f"The paper's experiments fix {name}. For a grid of your own, use sweep.")
    settings = call.settings(Reproduce)
    wanted = settings.reproduce
    seeds = list(dict.fromkeys(wanted.seed or [settings.seed]))
    per_seed = paper_points(settings.point(), wanted.power_dbm, wanted.agents)
    points = [replace(point, seed=seed) for seed in seeds for point in per_seed]
    with start_job(call, settings, points, _PRODUCTS) as job:
        done = None
        if wanted.only != "synthetic":
            if job.ranks.leads:
                _announce(f"Perception: each frame goes through {len(points)} operating points")
            done = job.run(settings, len(per_seed) - 1, reference_points(points))
        if not job.ranks.leads:
            return
        tables = {} if wanted.only == "perception" else _synthetic_tables(wanted.draws, seeds)
        totals = done.totals() if done else None
        if totals:
            job.conclude(totals)
            print_skipped(totals.skipped, totals.frames_skipped)
            tables |= _perception_tables(sweep_tables(points, totals, job.models))
        write_tables(job.folder, tables, totals, job.warnings)
        _announce("Drawing the figures")
        draw_results(job.folder, {})
    print_folder(job.folder)


def _announce(step: str) -> None:
    print(step, file=sys.stderr, flush=True)


def _synthetic_tables(draws: int, seeds: Sequence[int]) -> dict[str, list[Row]]:
    """Compute and print the tables of the synthetic set, as means over the seeds."""
    tables = {}
    for number, (name, (title, make)) in enumerate(_SYNTHETIC.items(), 1):
        groups = defaultdict(list)
        for seed in seeds:
            _announce(f"Synthetic set, step {number} of {len(_SYNTHETIC)}: {title}, seed {seed}")
            for row in make(draws, seed):
                groups[tuple(map(row.get, _SYNTHETIC_SETTINGS))].append(row)
        spread = ("aircomp_mse", "enumerated_p95").__contains__
        tables[name] = [mean_over_seeds(rows, spread) for rows in groups.values()]
    print("The synthetic set at 10 dBm")
    at_10_dbm = [row for row in tables["synthetic_power"] if row["power_dbm"] == 10]
    print_rows(at_10_dbm, ("scheme", "snr_mean_db", "aircomp_mse", "aircomp_mse_std"))
    print("\nSolutions that Algorithm 2 enumerates")
    print_rows(tables["table1"], list(tables["table1"][0]))
    return tables


def _perception_tables(swept: dict[str, list[Row]]) -> dict[str, list[Row]]:
    """Split the sweep's `results` into the paper's three experiments, and print them."""
    rows = swept.pop("results")
    tables = {
        "against_power": [row for row in rows if not row["variant"]],
        "equal_power": [row for row in rows if row["variant"] == EQUAL_POWER],
        "latency": [row for row in rows if row["variant"] not in ("", EQUAL_POWER)],
    }
    _print_naive_against_greedy(tables["against_power"], tables["equal_power"])
    print("\nLatency against AP")
    print_rows(tables["latency"], ("scheme", "power_dbm", "ap_0.7", "airtime_ms", "variant"))
    return tables | swept


def _print_naive_against_greedy(nominal: list[Row], equal: list[Row]) -> None:
    kinds = {(row["scheme"], row["max_agents"]) for row in equal}
    alike = [row for row in nominal if (row["scheme"], row["max_agents"]) in kinds]
    for title, rows in (("as in the paper", alike), ("at equal real power", equal)):
        print(f"\nNaive against greedy, {title}")
        print_rows(rows, ("scheme", "power_dbm", "ap_0.7", "airtime_ms", "energy_mj"))
