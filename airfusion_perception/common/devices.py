"""The device and the floating-point precision that a run uses."""

import os
import re
from typing import Literal

import torch

from airfusion_perception.common.errors import InputError

Precision = Literal["auto", "fp32", "bf16"]


def choose_device(name: str) -> torch.device:
    """`auto` takes CUDA where there is one. Under torchrun each rank takes its own GPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if not re.fullmatch(r"cpu|cuda(:\d+)?", name):
        raise InputError(f"device={name} is not a choice. Use auto, cpu, cuda or cuda:<index>.")
    if name == "cpu":
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise InputError(
            f"device={name}, but PyTorch {torch.__version__} finds no CUDA device. "
            "Use device=cpu, or install a CUDA build of PyTorch on a machine with a GPU."
        )
    index = int(name.partition(":")[2] or os.environ.get("LOCAL_RANK", "0"))
    if index >= torch.cuda.device_count():
        raise InputError(f"device=cuda:{index}, but there are {torch.cuda.device_count()} GPUs.")
    torch.cuda.set_device(index)
    return torch.device("cuda", index)


def uses_bf16(precision: Precision, device: torch.device) -> bool:
    """`auto` takes bf16 only where the hardware has it: emulated, it is slower than fp32."""
    if precision != "auto":
        return precision == "bf16"
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())
