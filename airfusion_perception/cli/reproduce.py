"""`airfusion reproduce`."""

from airfusion_perception.cli.tables import print_folder, print_rows, print_skipped
from airfusion_perception.common.errors import InputError
from airfusion_perception.evaluation.results import Row, sweep_rows, write_tables
from airfusion_perception.experiments import synthetic
from airfusion_perception.experiments.perception import EQUAL_POWER, paper_points
from airfusion_perception.plots.figures import draw_figures
from airfusion_perception.plots.report import write_report
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.job import start_job
from airfusion_perception.runs.schema import Reproduce

_SYNTHETIC = {
    "synthetic_power": synthetic.error_against_power,
    "synthetic_heterogeneity": synthetic.error_against_heterogeneity,
    "table1": synthetic.enumerated_solutions,
}
_PRODUCTS = (
    "results.json",
    "report.html",
    "against_power.csv",
    "equal_power.csv",
    "latency.csv",
    *(f"{name}.csv" for name in _SYNTHETIC),
)


def run(call: Invocation) -> None:
    for name in filter(call.sets, Reproduce.fixed):
        raise InputError(f"The paper's experiments fix {name}. For a grid of your own, use sweep.")
    settings = call.settings(Reproduce)
    wanted = settings.reproduce
    points = paper_points(settings.point(), wanted.power_dbm, wanted.agents)
    with start_job(call, settings, points, _PRODUCTS) as job:
        done = None if wanted.only == "synthetic" else job.run(settings, shown=len(points) - 1)
        if not job.ranks.leads:
            return
        tables: dict[str, list[Row]] = {}
        if wanted.only != "perception":
            tables = {name: make(wanted.draws, settings.seed) for name, make in _SYNTHETIC.items()}
            print("The synthetic set at 10 dBm")
            print_rows(
                [row for row in tables["synthetic_power"] if row["power_dbm"] == 10],
                ("scheme", "snr_mean_db", "aircomp_mse"),
            )
            print("\nSolutions that Algorithm 2 enumerates")
            print_rows(tables["table1"], list(tables["table1"][0]))
        totals = done.totals() if done else None
        if totals:
            job.conclude(totals)
            print_skipped(totals.skipped, totals.frames_skipped)
            rows = sweep_rows(points, totals, job.model.scores_voxels)
            tables["against_power"] = [row for row in rows if not row["variant"]]
            tables["equal_power"] = [row for row in rows if row["variant"] == EQUAL_POWER]
            tables["latency"] = [row for row in rows if row["variant"] not in ("", EQUAL_POWER)]
            _print_naive_against_greedy(tables["against_power"], tables["equal_power"])
            print("\nLatency against AP")
            print_rows(
                tables["latency"], ("scheme", "power_dbm", "ap_0.7", "airtime_ms", "variant")
            )
        write_tables(job.folder, tables, totals, job.warnings)
        write_report(job.folder, draw_figures(job.folder))
    print_folder(job.folder)


def _print_naive_against_greedy(nominal: list[Row], equal: list[Row]) -> None:
    kinds = {(row["scheme"], row["max_agents"]) for row in equal}
    alike = [row for row in nominal if (row["scheme"], row["max_agents"]) in kinds]
    for title, rows in (("as in the paper", alike), ("at equal real power", equal)):
        print(f"\nNaive against greedy, {title}")
        print_rows(rows, ("scheme", "power_dbm", "ap_0.7", "airtime_ms", "energy_mj"))
