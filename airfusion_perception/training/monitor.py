"""Reports a run's losses, validation AP, speed and remaining time, to the log and TensorBoard."""

import sys
import time
from datetime import timedelta
from pathlib import Path

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from airfusion_perception.common.progress import progress
from airfusion_perception.model.labels import Losses

_REPORT_EVERY = 10  # steps. Reading a loss makes the host wait for the device


class Monitor:
    """Used on the leading rank only."""

    def __init__(self, folder: Path, done: int, steps: int) -> None:
        self._curves = SummaryWriter(str(folder / "tensorboard"), purge_step=done + 1)
        self._bar = progress(range(done, steps), "Training", steps, done=done, unit="step")
        self._steps, self._first, self._started = steps, done, time.monotonic()
        self._losses: list[Losses] = []
        self._samples, self._reported = 0, self._started
        self._shown: dict[str, str] = {}
        self._left_s = 0.0

    def step(
        self, done: int, samples: int, losses: Losses, learning_rate: float, last: bool
    ) -> None:
        """Record a step. `last` says that a validation follows."""
        self._losses.append({name: loss.detach() for name, loss in losses.items()})
        self._samples += samples
        if last or done % _REPORT_EVERY == 0:
            self._report(done, learning_rate)
        self._bar.update()

    def _report(self, done: int, learning_rate: float) -> None:
        table = torch.stack([torch.stack(list(each.values())) for each in self._losses])
        means = dict(zip(self._losses[0], table.mean(dim=0).tolist(), strict=True))
        now = time.monotonic()
        speed = self._samples / max(now - self._reported, 1e-9)
        self._left_s = (now - self._started) / (done - self._first) * (self._steps - done)
        scalars = {f"loss/{name}": value for name, value in means.items()}
        scalars |= {"speed/samples_per_second": speed, "speed/minutes_left": self._left_s / 60}
        for name, value in (scalars | {"learning_rate": learning_rate}).items():
            self._curves.add_scalar(name, value, done)
        ap = {name: text for name, text in self._shown.items() if name == "AP@0.7"}
        self._shown = {f"{name} loss": f"{value:.3g}" for name, value in means.items()}
        self._shown |= {"samples/s": f"{speed:.1f}"} | ap
        self._bar.set_postfix(self._shown, refresh=False)
        self._losses, self._samples, self._reported = [], 0, now

    def validated(self, done: int, ap: float | None, threshold: float) -> None:
        self._curves.add_scalar("validation/ap_0.7", np.nan if ap is None else ap, done)
        self._curves.add_scalar("validation/score_threshold", threshold, done)
        self._shown.pop("AP@0.7", None)
        figures = "".join(f"{name} {text}, " for name, text in self._shown.items())
        self._shown["AP@0.7"] = "none" if ap is None else f"{ap:.3f}"
        self.say(
            f"Step {done} of {self._steps}: validation AP@0.7 {self._shown['AP@0.7']}, {figures}"
            f"{timedelta(seconds=round(self._left_s))} left"
        )
        self._reported = time.monotonic()

    def say(self, line: str) -> None:
        tqdm.write(line, file=sys.stderr)

    def close(self) -> None:
        self._bar.close()
        self._curves.close()
