"""`airfusion train` under torchrun, where each rank also saves the weights that it ends with."""

import os
import sys

import torch

from airfusion_perception.api import training as command
from airfusion_perception.cli.main import main

train = command.run_loop


def train_and_save(model, batches, validate, folder):
    best = train(model, batches, validate, folder)
    seen = [[len(s.pillars.origins), len(s.boxes)] for step in range(4) for s in batches[step]]
    torch.save(
        {"weights": dict(model.named_parameters()), "seen": seen},
        folder / f"rank{os.environ['RANK']}.pt",
    )
    return best


if __name__ == "__main__":
    command.run_loop = train_and_save
    sys.exit(main(["train", *sys.argv[1:]]))
