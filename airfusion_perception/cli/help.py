"""The help texts. They import nothing, so that they appear at once."""

_DATA = """
  dataset=demo             simulated: demo, unseen, traffic, simulated, streets;
                           opv2v, v2xset, v2v4real, v2xreal, dair_v2x
  dataset.root=PATH        a split, a scenario, or the folder above the splits"""

_FRAMES = """
  dataset.ego=first        first, each, roadside, or an agent's id
  dataset.max_agents=5     the ego and its helpers
  frames=all               how many frames to take"""

_RADIO = """
  checkpoint=compact       compact, paper, a file, or an OpenCOOD folder
  scheme=refined           refined, greedy, optimal, vanilla, naive, digital,
                           digital_sparse, lattice, late, early,
                           feedback_only, perfect, ego_only
  link=fast                fast, paper
  link.deadline_ms=auto    the limit on all phases of a frame; null for none
  fuse_at=pillars          or features, after each backbone, for OpenCOOD models
  correct.pose=false       helpers align their pose to the cars that the ego lists
  correct.delay=false      helpers move their cars to the ego's present
  score_at=capture         or delivery: against the traffic when the link is done
  channel=rician           rician, rayleigh, awgn, tdl, v2v, sidelink, file
  channel.antennas=1       how many the ego has
  power_dbm=20             each agent's transmit power, in dBm
  seed=0                   of the channels and the noise
  device=auto              auto, cpu, cuda"""

_OUTPUT = """
  output_dir=PATH          by default a new folder under outputs/;
                           an unfinished run there resumes
  overwrite=false          whether to replace a finished run"""

_SWEEP = """
  sweep.power_dbm=[...]    powers in dBm
  sweep.scheme=[...]       schemes
  sweep.max_agents=[...]   agent counts
  sweep.deadline_ms=[...]  deadlines in ms
  sweep.seed=[...]         seeds, for the mean and spread
  sweep.variants=[...]     further sets of link, channel, error and correct settings"""

_TRAIN = """
  experiment=NAME          a recipe from conf/experiment
  model=compact            compact, paper, opencood
  checkpoint=PATH          start from these weights instead
  dataset=simulated        or streets, or a real set with dataset.root=PATH
  train.steps=10000        batches of train.batch_size=8 on each rank
  train.power_dbm=[-28,20] each sample's power is drawn from this range, in dBm
  train.crop_m=32          the side of a crop in metres; null for whole frames
  train.freeze_encoder=false"""

_REPRODUCE = """
  reproduce.only=all         all, synthetic, perception
  reproduce.draws=1000       blocks of the synthetic set
  reproduce.power_dbm=[...]  the powers of the perception figures, in dBm"""

_SIMULATE = """
  simulation.scenes=10
  simulation.frames_per_scene=1  100 ms apart
  simulation.series=scenes       another name gives other scenes
  simulation.min_agents=2        up to simulation.max_agents=5
  simulation.rings=[32,64]       the LiDARs to choose from
  simulation.manoeuvre_share=0   drivers who brake, change lanes or turn
  simulation.physical_share=0    scenes with physical LiDARs and real cars' sizes
  simulation.far_share=0         scenes with traffic beyond 100 m
  simulation.encoding=ascii      ascii, as in OPV2V, or binary"""

_CHECK = """
  checkpoint=NAME          the model whose grid has to cover the scored range
  channel=file             with channel.path=FILE, to check recorded gains too"""

_SCORE = """
  detections=FILE          a JSON object a line: scenario, timestamp, ego, scores,
                           and boxes as [x, y, z, length, width, height, yaw]"""

_VIEW = """
  index=0                  which frame
  export=false             write frame.ply and open no window"""

_OPTIONS = """
  --show                   print all settings with their values, and stop
  --config-dir PATH        a folder with your own config groups and classes
  -m, --multirun           a run for each of a,b,c, through a Hydra launcher"""

_OPV2V = "dataset=opv2v dataset.root=data/opv2v"

# What each command does, its main settings with their defaults, and two examples
COMMANDS = {
    "eval": (
        "Score one scheme on a data set: AP, SNR and airtime, with pictures.",
        _DATA + _FRAMES + _RADIO + _OUTPUT,
        ("channel=rician power_dbm=20", f"{_OPV2V}/test"),
    ),
    "sweep": (
        "Score a grid of powers, schemes, agent counts and seeds in one pass.",
        _SWEEP + _DATA + _FRAMES + _RADIO + _OUTPUT,
        (
            "'sweep.power_dbm=[-20,0,20]' 'sweep.scheme=[naive,refined]'",
            "channel=v2v 'sweep.seed=[0,1,2]'",
        ),
    ),
    "train": (
        "Train a model, or only its head, through the channel.",
        _TRAIN + _OUTPUT,
        ("experiment=train_robust_head", f"{_OPV2V}/train checkpoint=compact"),
    ),
    "reproduce": (
        "Redo the paper's figures and its table, with the numbers beside them.",
        _REPRODUCE + _DATA + _OUTPUT,
        ("reproduce.only=synthetic", f"{_OPV2V}/test"),
    ),
    "simulate": (
        "Write simulated street scenes in OPV2V's format.",
        _SIMULATE + _OUTPUT,
        (
            "simulation.scenes=50 output_dir=data/streets",
            "simulation.min_agents=5 'simulation.rings=[64]'",
        ),
    ),
    "check": (
        "Read a whole data set; list warnings and problems. Exits with 1 on a problem.",
        _DATA + _CHECK,
        (f"{_OPV2V}/test", f"{_OPV2V} dataset.split=train"),
    ),
    "score": (
        "Score any method's detections.jsonl by the rules of eval.",
        _SCORE + _DATA + _FRAMES + _OUTPUT,
        ("detections=outputs/my_eval/detections.jsonl", f"detections=mine.jsonl {_OPV2V}/test"),
    ),
    "view": (
        "Show a frame in 3D with Open3D, or export it as PLY.",
        _VIEW + _DATA + _FRAMES + _RADIO + _OUTPUT,
        ("index=4", "export=true output_dir=outputs/frame"),
    ),
    "report": (
        "Redraw a run's pictures and report.html from its files, without the model.",
        "\n  run=PATH                 the output folder of eval, sweep or reproduce",
        ("run=outputs/my_sweep", "'run=outputs/a folder with spaces'"),
    ),
}


def overview() -> str:
    commands = "\n".join(f"  {name:<11}{summary}" for name, (summary, _, _) in COMMANDS.items())
    return f"""usage: airfusion COMMAND [setting=value ...]

Cooperative LiDAR perception, with the agents' features added up over the air.

Commands:
{commands}

`airfusion COMMAND --help` gives its settings, and `--version` the version.

Examples:
  airfusion eval channel=rician power_dbm=20
  airfusion sweep 'sweep.power_dbm=[-20,0,20]'"""


def command_help(name: str) -> str:
    summary, settings, (first, second) = COMMANDS[name]
    return f"""usage: airfusion {name} [setting=value ...]

{summary}

Settings:{settings}

Options:{_OPTIONS}

Examples:
  airfusion {name} {first}
  airfusion {name} {second}"""
