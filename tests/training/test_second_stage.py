import pytest
import torch

import airfusion_perception as af

WHOLE = {"only_second_stage": True, "crop_m": None}


def changed(split, folder, **settings):
    frames, short = af.open_dataset("opv2v", root=split), {"steps": 2, "batch_size": 1}
    trained = af.train(
        af.load_model("wary"),
        frames,
        validation={"frames": 1},
        output_dir=folder,
        **short | settings,
    )
    before, after = (m.network.state_dict() for m in (af.load_model("wary"), trained))
    return {name.split(".")[0] for name in before if not torch.equal(before[name], after[name])}


def test_the_second_stage_and_the_rest_are_trained_apart(split, tmp_path):
    assert changed(split, tmp_path / "second", **WHOLE) == {"second_stage"}
    rest = changed(split, tmp_path / "rest")
    assert {"encoder", "backbone", "head"} <= rest and "second_stage" not in rest


def test_it_needs_whole_frames_and_a_model_that_has_one(split, tmp_path):
    frames = af.open_dataset("opv2v", root=split)
    with pytest.raises(ValueError, match=r"set train\.crop_m=null"):
        af.train(af.load_model("wary"), frames, only_second_stage=True, output_dir=tmp_path)
    with pytest.raises(ValueError, match="needs a model that has one"):
        af.train(af.load_model("alert"), frames, output_dir=tmp_path, **WHOLE)
