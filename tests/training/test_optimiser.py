import pytest
import torch
from torch.overrides import TorchFunctionMode

from airfusion_perception.runs.models import open_checkpoint
from airfusion_perception.training.optimiser import Optimiser
from airfusion_perception.training.settings import TrainSettings


class Products(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.types = set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.addmm:
            self.types.add(args[0].dtype)
        return function(*args, **kwargs or {})


def update(bf16):
    """One step of a hidden matrix, and the types in which Muon worked it out."""
    model = open_checkpoint("swift").place(torch.device("cpu"), bf16)
    weight = model.head.hidden.weight
    before = weight.detach().clone()
    weight.grad = torch.randn(weight.shape, generator=torch.Generator().manual_seed(0))
    with Products() as products:
        Optimiser(model, TrainSettings(steps=1, weight_decay=0), range(1)).step(0)
    return weight.detach() - before, products.types


def test_muon_takes_the_same_step_in_the_precision_of_the_network():
    (exact, in_fp32), (rough, in_bf16) = update(bf16=False), update(bf16=True)
    assert (in_fp32, in_bf16) == ({torch.float32}, {torch.bfloat16})
    assert float((exact - rough).norm() / exact.norm()) == pytest.approx(0, abs=0.05)
