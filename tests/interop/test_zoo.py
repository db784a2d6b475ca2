"""Checkpoint folders of the whole PointPillars family, against OpenCOOD's own layers."""

import copy

import numpy as np
import pytest
import torch
import yaml
from torch import nn

from airfusion_perception.cli.main import main
from airfusion_perception.common.errors import InputError
from airfusion_perception.common.seeds import seed_of
from airfusion_perception.data.dataset import Dataset, DatasetSettings
from airfusion_perception.data.pillars import make_pillars
from airfusion_perception.interop.opencood.checkpoint import load_opencood, read_config
from airfusion_perception.model.checkpoint import save_checkpoint
from airfusion_perception.model.maps import Maps
from airfusion_perception.runs.models import open_checkpoint
from benchmarks import opencood_peer as peer
from tests.support import needs

RANGE_M, VOXEL_M = [-19.2, -9.6, -3, 19.2, 9.6, 1], [0.4, 0.4, 4]
ENCODER = {"use_norm": True, "with_distance": False, "use_absolute_xyz": True, "num_filters": [64]}
BACKBONE = {
    "layer_nums": [1, 2],
    "layer_strides": [2, 2],
    "num_filters": [32, 48],
    "upsample_strides": [1, 2],
    "num_upsample_filter": [24, 24],
}
DIRECTIONS = {"dir_offset": 0.7853, "num_bins": 2}
PREPROCESS = {
    "cav_lidar_range": RANGE_M,
    "args": {"voxel_size": VOXEL_M, "max_points_per_voxel": 32},
}


def shrink(kernel, stride):
    sizes = {"kernal_size": [kernel], "stride": [stride], "padding": [kernel // 2]}
    return sizes | {"dim": [40], "input_dim": 48}


# The architecture, its arguments beside the encoder and the backbone, and the head's stride
KINDS = {
    "OpenCOOD early": ("point_pillar", {}, 2),
    "OpenCOOD F-Cooper": ("point_pillar_fcooper", {"shrink_header": shrink(1, 1)}, 2),
    "compressed": ("point_pillar_fcooper", {"shrink_header": shrink(1, 1), "compression": 4}, 2),
    "V2X-ViT late": ("point_pillar", {"shrink_header": shrink(3, 2)}, 4),
    "CoAlign F-Cooper": (
        "point_pillar_baseline",
        {"shrink_header": shrink(3, 1), "dir_args": DIRECTIONS, "fusion_method": "max"},
        2,
    ),
}


def config_of(kind):
    architecture, more, stride = KINDS[kind]
    # The grid's W and H come last, as they do in a file that was not sorted.
    anchors = {
        "l": 3.9,
        "w": 1.6,
        "h": 1.56,
        "r": [0, 90],
        "feature_stride": stride,
        "W": 96,
        "H": 48,
    }
    arguments = {"pillar_vfe": ENCODER, "base_bev_backbone": BACKBONE, **more}
    return copy.deepcopy(
        {
            "model": {"core_method": architecture, "args": arguments},
            "preprocess": PREPROCESS,
            "postprocess": {
                "anchor_args": anchors,
                "order": "hwl",
                "nms_thresh": 0.15,
                "target_args": {"score_threshold": 0.2},
            },
        }
    )


class Theirs(nn.Module):
    """OpenCOOD's layers under the names that it and its kin give them, with F-Cooper's maximum."""

    def __init__(self, arguments):
        super().__init__()
        torch.manual_seed(0)

        def layer(module, name, *values):
            return getattr(peer.opencood(f"models.sub_modules.{module}"), name)(*values)

        self.pillar_vfe = layer("pillar_vfe", "PillarVFE", ENCODER, 4, VOXEL_M, RANGE_M)
        scatter = {"num_features": 64, "grid_size": [96, 48, 1]}
        self.scatter = layer("point_pillar_scatter", "PointPillarScatter", scatter)
        self.backbone = layer("base_bev_backbone", "BaseBEVBackbone", BACKBONE, 64)
        self.shrink_conv, self.naive_compressor, width = nn.Identity(), nn.Identity(), 48
        if header := arguments.get("shrink_header"):
            self.shrink_conv, width = layer("downsample_conv", "DownsampleConv", header), 40
        if ratio := arguments.get("compression"):
            self.naive_compressor = layer("naive_compress", "NaiveCompressor", width, ratio)
        self.cls_head, self.reg_head = nn.Conv2d(width, 2, 1), nn.Conv2d(width, 14, 1)
        self.dir_head = nn.Conv2d(width, 4, 1) if "dir_args" in arguments else None
        peer.randomise(self)

    def forward(self, pillars):
        maps = self.backbone(self.scatter(self.pillar_vfe(peer.padded(pillars))))
        maps = self.naive_compressor(self.shrink_conv(maps["spatial_features_2d"]))
        fused = maps.amax(dim=0, keepdim=True)
        heads = [head for head in (self.cls_head, self.reg_head, self.dir_head) if head]
        anchors = 2 * fused[0, 0].numel()
        return torch.cat(
            [head(fused).permute(0, 2, 3, 1).reshape(anchors, -1) for head in heads], 1
        )


def save(folder, config, weights, name="net_epoch30.pth"):
    (folder / "config.yaml").write_text(yaml.dump(config, sort_keys=False))
    torch.save(weights, folder / name)
    return folder


@pytest.fixture(scope="module")
def agents(split):
    data = Dataset(split, DatasetSettings())
    return data.read(data.keys[0], seed_of(0)).frame.agents


def fused_outputs(model, pillars):
    """The head's outputs after an exact maximum over the agents' voxels."""
    voxels = model.voxels(pillars)
    cell, slot = np.unique(voxels.cell, return_inverse=True)
    index = torch.as_tensor(slot)[:, None].expand_as(voxels.values)
    rows = torch.zeros(len(cell), index.shape[1]).scatter_reduce(0, index, voxels.values, "amax")
    return model(Maps.from_rows([(cell, rows)], pillars.grid)).values[0]


@needs("opencood")
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_gives_its_own_outputs(kind, agents, tmp_path):
    config = config_of(kind)
    theirs = Theirs(config["model"]["args"])
    save(tmp_path, config, theirs.state_dict())
    for fuse_at, present in (("pillars", agents[:1]), ("features", agents)):
        save_checkpoint(tmp_path / "ours", load_opencood(tmp_path).fuse_at(fuse_at), {})
        ours = open_checkpoint(str(tmp_path / "ours")).for_inference()
        pillars = make_pillars(present, ours.config.grid, 32)
        torch.testing.assert_close(fused_outputs(ours, pillars), theirs(pillars), atol=1e-4, rtol=0)
    assert ours.config.anchors.size_m == (3.9, 1.6, 1.56)


@needs("opencood")
def test_heal_gives_its_lidar_branch_and_its_best_epoch(agents, tmp_path):
    config = config_of("CoAlign F-Cooper")
    arguments = config["model"]["args"]
    theirs = Theirs(arguments)
    arguments["m1"] = {"core_method": "lift_splat_shoot"}
    arguments["m2"] = {
        "core_method": "point_pillar",
        "encoder_args": {"pillar_vfe": arguments.pop("pillar_vfe")},
        "backbone_args": arguments.pop("base_bev_backbone"),
        "shrink_header": arguments.pop("shrink_header"),
    }
    config["model"]["core_method"] = "heter_model_baseline"
    config["heter"] = {"modality_setting": {"m2": {"preprocess": PREPROCESS}}}
    config["preprocess"]["args"]["max_points_per_voxel"] = 1
    names = {
        "pillar_vfe": "encoder_m2.pillar_vfe",
        "backbone": "backbone_m2",
        "shrink_conv": "shrinker_m2",
    }
    weights = {"encoder_m1.camera.weight": torch.ones(1)}
    for name, tensor in theirs.state_dict().items():
        module, _, rest = name.partition(".")
        weights[f"{names.get(module, module)}.{rest}"] = tensor
    (tmp_path / "net_epoch40.pth").write_bytes(b"a later epoch, which is not read")
    ours = load_opencood(save(tmp_path, config, weights, "net_epoch_bestval_at9.pth"))
    ours.fuse_at("features")
    pillars = make_pillars(agents, ours.config.grid, ours.config.max_points)
    torch.testing.assert_close(fused_outputs(ours, pillars), theirs(pillars), atol=1e-4, rtol=0)


def test_residual_stages_are_resnets(agents, tmp_path):
    """HEAL's late fusion. The reference is the basic block, written out on the file's own names."""
    config = config_of("CoAlign F-Cooper")
    arguments = config["model"]["args"]
    arguments["m1"] = {
        "core_method": "point_pillar",
        "encoder_args": {"pillar_vfe": ENCODER},
        "backbone_args": {"layer_nums": [2], "layer_strides": [2], "num_filters": [32]},
        "layers_args": BACKBONE,
        "shrink_header": arguments["shrink_header"],
    }
    config["model"]["core_method"] = "heter_model_late"
    torch.manual_seed(0)
    layers = {
        "encoder_m1.pillar_vfe.pfn_layers.0.linear": nn.Linear(10, 64, bias=False),
        "encoder_m1.pillar_vfe.pfn_layers.0.norm": nn.BatchNorm1d(64),
        "layers_m1.resnet.layer0.0.conv1": nn.Conv2d(1, 1, 1),
        "shrink_conv_m1.layers.0.double_conv.0": nn.Conv2d(48, 40, 3),
        "shrink_conv_m1.layers.0.double_conv.2": nn.Conv2d(40, 40, 3),
        **{f"{n}_head_m1": nn.Conv2d(40, c, 1) for n, c in (("cls", 2), ("reg", 14), ("dir", 4))},
    }
    maps = inputs = torch.rand(1, 64, 16, 16)
    raised = []

    def run(name, conv, norm, values, eps=1e-5):
        layers[name], layers[norm] = conv, nn.BatchNorm2d(conv.out_channels, eps).eval()
        layers[norm].running_var.uniform_(0.01, 1)
        return layers[norm](conv(values))

    for level, (module, width) in enumerate((("backbone_m1", 32), ("layers_m1", 48))):
        for block, stride in enumerate((2, 1)):
            at, skipped = f"{module}.resnet.layer{level}.{block}", maps
            if stride > 1:
                conv = nn.Conv2d(maps.shape[1], width, 1, stride, bias=False)
                skipped = run(f"{at}.downsample.0", conv, f"{at}.downsample.1", maps)
            conv = nn.Conv2d(maps.shape[1], width, 3, stride, 1, bias=False)
            maps = run(f"{at}.conv1", conv, f"{at}.bn1", maps).relu()
            conv = nn.Conv2d(width, width, 3, 1, 1, bias=False)
            maps = (run(f"{at}.conv2", conv, f"{at}.bn2", maps) + skipped).relu()
        up, at = (
            nn.ConvTranspose2d(width, 24, level + 1, level + 1, bias=False),
            f"layers_m1.deblocks.{level}",
        )
        raised.append(run(f"{at}.0", up, f"{at}.1", maps, 1e-3).relu())
    weights = {
        f"{at}.{n}": t for at, layer in layers.items() for n, t in layer.state_dict().items()
    }
    ours = load_opencood(save(tmp_path, config, weights)).for_inference()
    ours.backbone.neck = nn.Identity()
    torch.testing.assert_close(ours.backbone(inputs), torch.cat(raised, 1), atol=1e-3, rtol=1e-3)


@needs("opencood")
def test_the_encoder_trains_as_opencoods_does(agents, tmp_path):
    config = config_of("OpenCOOD early")
    theirs = Theirs(config["model"]["args"])
    ours = load_opencood(save(tmp_path, config, theirs.state_dict())).train()
    pillars = make_pillars(agents, ours.config.grid, 32)
    encoder = theirs.pillar_vfe.train().requires_grad_()
    outputs = ours.voxels(pillars).values, encoder(peer.padded(pillars))["pillar_features"]
    torch.testing.assert_close(*outputs, atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(ours.encoder.state_dict(), encoder.pfn_layers[0].state_dict())
    gradients = (
        torch.autograd.grad(output.square().mean(), layer.linear.weight)[0]
        for output, layer in zip(outputs, (ours.encoder, encoder.pfn_layers[0]), strict=True)
    )
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-2)


@pytest.mark.parametrize(
    ("architecture", "more", "message"),
    [
        ("point_pillar_intermediate", {}, "attention.*only deliver a sum.*max fusion"),
        ("point_pillar_baseline", {"fusion_method": "att"}, "attention.*'att'"),
        ("heter_model_baseline", {"fusion_method": "v2vnet"}, "message passing"),
        ("point_pillar_mine", {}, "not known here.*AirFusion layer"),
        ("second", {}, "no PointPillars"),
        ("point_pillar", {"shrink_header": shrink(3, 2)}, "'feature_stride' differs"),
        ("point_pillar", {"base_bev_backbone": {}}, "no complete OpenCOOD config"),
    ],
)
def test_a_model_that_cannot_load_is_told_why(tmp_path, architecture, more, message):
    config = config_of("OpenCOOD early")
    config["model"] = {"core_method": architecture, "args": config["model"]["args"] | more}
    with pytest.raises(InputError, match=f"config.yaml.*{message}"):
        read_config(save(tmp_path, config, {}) / "config.yaml")


@pytest.fixture
def fcooper(tmp_path):
    """A small F-Cooper's folder, with scores that let some of its cells pass."""
    config = config_of("CoAlign F-Cooper")
    theirs = Theirs(config["model"]["args"])
    theirs.cls_head.bias.fill_(-2)
    (tmp_path / "model").mkdir()
    return save(tmp_path / "model", config, theirs.state_dict())


@needs("opencood")
def test_features_are_selected_to_keep_the_deadline(fcooper, split, evaluate):
    words = f"checkpoint={fcooper}", "fuse_at=features", "frames=1"
    assert evaluate(split, *words, "scheme=perfect")["voxels_sent"] == 48 * 24
    metrics = evaluate(split, *words, "link.deadline_ms=2")
    assert 1 < metrics["total_max_ms"] <= 2 and 0 < metrics["voxels_sent"] < 300


def test_our_own_models_fuse_at_pillars_only(refusal):
    assert "fuse_at=features is for OpenCOOD" in refusal("eval", "fuse_at=features")


@needs("opencood")
@pytest.mark.parametrize(
    ("fuse_at", "frozen", "trained"),
    [
        ("pillars", False, {"encoder", "backbone", "head"}),
        ("pillars", True, {"backbone", "head"}),
        ("features", True, {"head"}),
    ],
)
def test_fine_tuning_starts_from_the_checkpoint(
    fcooper, split, agents, tmp_path, fuse_at, frozen, trained
):
    words = [f"checkpoint={fcooper}", f"fuse_at={fuse_at}", f"train.freeze_encoder={frozen}"]
    words += ["train.steps=3", "train.batch_size=2", "train.crop_m=16", "train.learning_rate=1e-6"]
    words += ["dataset=opv2v", f"dataset.root={split}", "validation.frames=1", "precision=fp32"]
    assert main(["train", *words, f"output_dir={tmp_path / 'out'}"]) == 0
    before = load_opencood(fcooper).fuse_at(fuse_at)
    after = open_checkpoint(str(tmp_path / "out/last.safetensors")).eval()
    pairs = zip(before.named_parameters(), after.parameters(), strict=True)
    assert {name.split(".")[0] for (name, old), new in pairs if not old.equal(new)} == trained
    pillars = make_pillars(agents, before.config.grid, 32)
    outputs = (fused_outputs(model, pillars) for model in (before, after))
    torch.testing.assert_close(*outputs, atol=0.01, rtol=0)
