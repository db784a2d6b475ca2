"""The help texts. Their settings come from the schema, by way of help.json and `make_help`."""

import json
import textwrap
from pathlib import Path

SETTINGS_FILE = Path(__file__).with_suffix(".json")
_WIDTH, _NAME_WIDTH = 100, 34

_OPTIONS = [
    ["--show", "print all settings with their values, and stop"],
    ["--config-dir PATH", "a folder with your own config groups and classes"],
    ["-m, --multirun", "a run for each of a,b,c, through a Hydra launcher"],
]
_OPV2V = "dataset=opv2v dataset.root=data/opv2v"

# What each command does, and two examples
COMMANDS = {
    "eval": (
        "Score one scheme on a data set: AP, SNR and airtime, with pictures.",
        ("channel=rician power_dbm=20", f"{_OPV2V}/test"),
    ),
    "sweep": (
        "Score a grid of powers, schemes, agent counts and seeds in one pass.",
        (
            "'sweep.power_dbm=[-20,0,20]' 'sweep.scheme=[naive,refined]'",
            "channel=v2v 'sweep.seed=[0,1,2]'",
        ),
    ),
    "compare": (
        "Compare finished runs on the same frames, with paired intervals.",
        (
            "'runs=[outputs/ours,outputs/late]'",
            "'runs=[outputs/ours,outputs/late]' labels.ours=AirFusion",
        ),
    ),
    "train": (
        "Train a model, or only its head, through the channel.",
        ("experiment=train_robust_head", f"{_OPV2V}/train checkpoint=compact"),
    ),
    "reproduce": (
        "Redo the paper's figures and its table, with the numbers beside them.",
        ("reproduce.only=synthetic", f"{_OPV2V}/test"),
    ),
    "simulate": (
        "Write simulated street scenes in OPV2V's format.",
        (
            "simulation.scenes=50 output_dir=data/streets",
            "simulation.min_agents=5 'simulation.rings=[64]'",
        ),
    ),
    "check": (
        "Check every file of a data set, or with device=cuda a GPU. Exits with 1 on a problem.",
        (f"{_OPV2V}/test", f"{_OPV2V} dataset.split=train"),
    ),
    "score": (
        "Score any method's detections.jsonl by the rules of eval.",
        ("detections=outputs/my_eval/detections.jsonl", f"detections=mine.jsonl {_OPV2V}/test"),
    ),
    "view": (
        "Show a frame in 3D with Open3D, or export it as PLY.",
        ("index=4", "export=true output_dir=outputs/frame"),
    ),
    "report": (
        "Redraw a run's figures, table.tex and report.html, without the model.",
        ("run=outputs/my_sweep", "run=outputs/my_sweep 'labels.refined=Our scheme'"),
    ),
}


def overview() -> str:
    commands = "\n".join(f"  {name:<11}{summary}" for name, (summary, _) in COMMANDS.items())
    return f"""usage: airfusion COMMAND [setting=value ...]

Cooperative LiDAR perception, with the agents' features added up over the air.

Commands:
{commands}

`airfusion COMMAND --help` gives its settings, and `--version` the version.

Examples:
  airfusion eval channel=rician power_dbm=20
  airfusion sweep 'sweep.power_dbm=[-20,0,20]'"""


def command_help(name: str) -> str:
    summary, (first, second) = COMMANDS[name]
    return f"""usage: airfusion {name} [setting=value ...]

{summary}

The main settings, with their defaults:
{_table(json.loads(SETTINGS_FILE.read_text())[name])}

Options:
{_table(_OPTIONS)}

Examples:
  airfusion {name} {first}
  airfusion {name} {second}"""


def _table(rows: list[list[str]]) -> str:
    indent, lines = " " * _NAME_WIDTH, []
    for name, meaning in rows:
        lead = f"  {name} ".ljust(_NAME_WIDTH)
        if len(lead) > _NAME_WIDTH:
            lines.append(lead.rstrip())
            lead = indent
        lines += textwrap.wrap(meaning, _WIDTH, initial_indent=lead, subsequent_indent=indent)
    return "\n".join(lines)
