"""`airfusion check device=...`."""

import torch

from airfusion_perception.common.devices import choose_device, describe, uses_bf16
from airfusion_perception.common.errors import InputError
from airfusion_perception.model.base import CooperativeModel
from airfusion_perception.runs.calibration import calibrate
from airfusion_perception.runs.device_check import differences, run_on
from airfusion_perception.runs.resources import open_dataset
from airfusion_perception.runs.schema import Check


def check_device(settings: Check, model: CooperativeModel) -> None:
    """Print the differences from the CPU and the times, in fp32 and in bf16 where it is in use."""
    device, dataset = choose_device(settings.device or "auto"), open_dataset(settings.dataset)
    if not model.calibrated:
        calibrate(model, lambda: (dataset, dataset.keys))
    print(f"Reference: {describe(torch.device('cpu'), False).removeprefix('Device: ')}")
    reference = run_on(model, dataset, settings.channel, torch.device("cpu"), bf16=False)
    failed = 0
    has_bf16 = uses_bf16("auto", device) and not model.config.classes()
    for bf16 in (False, True) if has_bf16 else (False,):
        run = run_on(model, dataset, settings.channel, device, bf16)
        print(f"\n{describe(device, bf16)}\n{'Time in ms':<46}{'device':>10}{'CPU':>10}")
        for name, time_ms in run.times_ms.items():
            print(f"  {name:<44}{time_ms:10.1f}{reference.times_ms[name]:10.1f}")
        print(f"{'Difference from the CPU':<46}{'measured':>10}{'limit':>10}")
        for found in differences(reference, run, bf16):
            verdict = "" if found.acceptable else "  too large"
            print(f"  {found.name:<44}{found.value:10.2g}{found.limit:10.2g}{verdict}")
            failed += not found.acceptable
    if failed:
        raise InputError(
            f"{failed} result(s) on device={device} differ from the CPU's by more than rounding. "
            "If only those in bf16 do, use precision=fp32."
        )
    print(f"\ndevice={device} agrees with the CPU.")
