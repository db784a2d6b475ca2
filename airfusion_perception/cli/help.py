"""The help texts. They import nothing, so that they appear at once."""

_DATA = """\
  dataset=demo             demo, simulated, opv2v, v2xset, v2v4real
  dataset.root=PATH        a split, a scenario, or the folder above the splits (with dataset.split)
  dataset.ego=first        first, each, or a vehicle's id
  dataset.max_agents=5     the ego and its helpers
  frames=all               how many frames to take"""

_RADIO = """\
  checkpoint=compact       compact, paper, a file, or an OpenCOOD folder
  scheme=refined           refined, greedy, optimal, vanilla, naive, digital, digital_sparse,
                           late, perfect, ego_only
  link=fast                fast, paper
  channel=rician           rician, rayleigh, awgn, tdl, v2v, file
  power_dbm=20             each agent's transmit power, in dBm
  seed=0  device=auto      device: auto, cpu, cuda"""

_OUTPUT = """\
  output_dir=PATH          a new folder under outputs/ by default. An unfinished run there resumes
  overwrite=false          whether to replace a finished run"""

# What each command does, its main settings with their defaults, and two examples
COMMANDS = {
    "eval": (
        "Score one scheme on a data set: AP, SNR and airtime, with pictures.",
        f"{_DATA}\n{_RADIO}\n  pictures=3               how many frames to draw\n{_OUTPUT}",
        ("channel=rician power_dbm=20", "dataset=opv2v dataset.root=data/opv2v/test"),
    ),
    "sweep": (
        "Score a grid of powers, schemes, agent counts and seeds in one pass.",
        "  sweep.power_dbm=[...]    powers in dBm\n  sweep.scheme=[...]       schemes\n"
        "  sweep.max_agents=[...]   agent counts\n  sweep.seed=[...]         seeds, for the mean and spread\n"
        f"  sweep.variants=[...]     further sets of link, channel and error settings\n{_DATA}\n{_RADIO}\n{_OUTPUT}",
        (
            "'sweep.power_dbm=[-20,0,20]' 'sweep.scheme=[naive,refined]'",
            "channel=v2v 'sweep.seed=[0,1,2]'",
        ),
    ),
    "train": (
        "Train a model, or only its head, through the channel.",
        "  model=compact            compact, paper, opencood\n  checkpoint=PATH          start from these weights instead\n"
        "  train.steps=10000        batches of train.batch_size=8 on each rank\n"
        "  train.power_dbm=[-28,20] the range that each sample's power is drawn from, in dBm\n"
        "  train.crop_m=32          the side of a crop in metres; null for whole frames\n"
        "  train.freeze_encoder=false\n  dataset=simulated        or opv2v with dataset.root=PATH\n"
        f"  experiment=NAME          a recipe from conf/experiment\n{_OUTPUT}",
        (
            "experiment=train_robust_head",
            "dataset=opv2v dataset.root=data/opv2v/train checkpoint=compact",
        ),
    ),
    "reproduce": (
        "Redo the paper's figures and its table, with the numbers beside them.",
        "  reproduce.only=all       all, synthetic, perception\n  reproduce.draws=1000     blocks of the synthetic set\n"
        f"  reproduce.power_dbm=[...] the powers of the perception figures, in dBm\n{_DATA}\n{_OUTPUT}",
        ("reproduce.only=synthetic", "dataset=opv2v dataset.root=data/opv2v/test"),
    ),
    "simulate": (
        "Write simulated street scenes in OPV2V's format.",
        "  simulation.scenes=10\n  simulation.frames_per_scene=1  100 ms apart\n"
        "  simulation.series=scenes       another name gives other scenes\n"
        "  simulation.min_agents=2  simulation.max_agents=5\n  simulation.rings=[32,64]       the LiDARs to choose from\n"
        f"  simulation.encoding=ascii      ascii, as OPV2V, or binary\n{_OUTPUT}",
        (
            "simulation.scenes=50 output_dir=data/streets",
            "simulation.min_agents=5 'simulation.rings=[64]'",
        ),
    ),
    "check": (
        "Read every file of a data set and list its problems. Exits with 1 if there is one.",
        "\n".join(_DATA.splitlines()[:2]),
        (
            "dataset=opv2v dataset.root=data/opv2v/test",
            "dataset=v2xset dataset.root=data/v2xset dataset.split=train",
        ),
    ),
    "view": (
        "Show a frame in 3D with Open3D, or export it as PLY where there is no display.",
        f"  index=0                  which frame\n  export=false             write the PLY file and open no window\n{_DATA}\n{_RADIO}",
        ("index=4", "export=true output_dir=outputs/frame"),
    ),
    "report": (
        "Redraw a run's pictures and report.html from its result files, without the model.",
        "  run=PATH                 the output folder of eval, sweep or reproduce",
        ("run=outputs/my_sweep", "'run=outputs/a folder with spaces'"),
    ),
}

_OPTIONS = """\
Options:
  --show                   print all settings with their values, and stop
  --config-dir PATH        a folder with your own config groups and classes
  -m, --multirun           one run for each of a,b,c, through a Hydra launcher"""


def overview() -> str:
    commands = "\n".join(f"  {name:<11}{summary}" for name, (summary, _, _) in COMMANDS.items())
    return (
        "usage: airfusion COMMAND [setting=value ...]\n\n"
        "Cooperative LiDAR perception, with the agents' features added up over the air.\n\n"
        f"Commands:\n{commands}\n\n`airfusion COMMAND --help` gives its settings; `--version` the version.\n\n"
        "Examples:\n  airfusion eval channel=rician power_dbm=20\n  airfusion sweep 'sweep.power_dbm=[-20,0,20]'"
    )


def command_help(name: str) -> str:
    summary, settings, examples = COMMANDS[name]
    lines = "\n".join(f"  airfusion {name} {example}" for example in examples)
    return f"usage: airfusion {name} [setting=value ...]\n\n{summary}\n\nSettings:\n{settings}\n\n{_OPTIONS}\n\nExamples:\n{lines}"
