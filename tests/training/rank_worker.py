"""`airfusion train` under torchrun, where each rank also saves the weights that it ends with."""

import os
import sys

import torch

from airfusion_perception.cli.main import main
from airfusion_perception.training.loop import Trainer

train = Trainer.run


def train_and_save(trainer):
    best = train(trainer)
    samples = [sample for step in range(4) for sample in trainer.batches[step]]
    seen = [[len(sample.pillars.origins), len(sample.labels.boxes)] for sample in samples]
    torch.save(
        {"weights": dict(trainer.model.named_parameters()), "seen": seen},
        trainer.folder / f"rank{os.environ['RANK']}.pt",
    )
    return best


if __name__ == "__main__":
    Trainer.run = train_and_save
    sys.exit(main(["train", *sys.argv[1:]]))
