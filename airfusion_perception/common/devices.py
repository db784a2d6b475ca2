"""The device and the floating-point precision that a run uses."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import torch

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.launchers import find_placement, usable_cores

log = logging.getLogger(__name__)
Precision = Literal["auto", "fp32", "bf16"]


def choose_device(name: str) -> torch.device:
    """The torch device for the `device` setting, which is `auto`, `cpu`, `cuda` or `cuda:N`.

    `auto` uses CUDA if it works. Each rank gets one GPU, and torch is limited to the usable cores.
    Raises `InputError` if the name is unknown or the requested GPU cannot be used.
    """
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", name):
        raise InputError(f"device={name} is not a choice. Use auto, cpu, cuda or cuda:<index>.")
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(min(torch.get_num_threads(), usable_cores()))
    if name == "cpu":
        return torch.device("cpu")
    gpus, (_, _, given) = torch.cuda.device_count(), name.partition(":")
    # Ranks share GPUs if there are too few. Slurm may also show each task only its own.
    index = int(given) if given else find_placement().local_rank % max(gpus, 1)
    if obstacle := _why_no_gpu(index):
        if name != "auto" or index >= gpus > 0:
            raise InputError(f"device={name}, but {obstacle} Or use device=cpu.")
        if gpus or _sees_nvidia_driver():
            log.warning("This machine has a GPU, but %s The run uses the CPU.", obstacle)
        return torch.device("cpu")
    torch.cuda.set_device(index)
    return torch.device("cuda", index)


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit torch to one thread within the block."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def describe(device: torch.device, bf16: bool) -> str:
    """A line for the log that names the device and the precision."""
    precision = "bf16" if bf16 else "fp32"
    if device.type == "cuda":
        return f"Device: {device} ({torch.cuda.get_device_name(device)}), {precision}"
    return f"Device: cpu, {torch.get_num_threads()} thread(s), {precision}"


def _why_no_gpu(index: int) -> str:
    """Why this GPU cannot be used and what to do, as the end of a sentence. Empty if it can."""
    torch_name = f"PyTorch {torch.__version__}"
    if not torch.cuda.is_available():
        return f"{torch_name} finds no CUDA device. Install a CUDA build that suits the driver."
    if index >= torch.cuda.device_count():
        return f"GPU {index} is wanted, and there are {torch.cuda.device_count()}."
    major, minor = torch.cuda.get_device_capability(index)
    built = [int(n) for arch in torch.cuda.get_arch_list() for n in re.findall(r"_(\d+)", arch)]
    if torch.version.cuda and built and 10 * major + minor < min(built):
        return (
            f"{torch_name} has no kernels for the {torch.cuda.get_device_name(index)}. "
            "Install a build for an older CUDA, as the README says."
        )
    return ""


def _sees_nvidia_driver() -> bool:
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles")
    return not hidden and any(Path("/dev").glob("nvidia[0-9]*"))


def uses_bf16(precision: Precision, device: torch.device) -> bool:
    """Whether to compute in bf16. `auto` requires hardware support, since emulation is slow."""
    if precision != "auto":
        return precision == "bf16"
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return bool(getattr(torch.cpu, "_is_avx512_bf16_supported", bool)())
