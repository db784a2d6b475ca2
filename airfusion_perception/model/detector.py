"""The built-in detector: an encoder, a receiver, a backbone, a head, and maybe a second stage."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import nn

from airfusion_perception.data.pillars import Pillars
from airfusion_perception.features.pooling import Pooling
from airfusion_perception.features.received import ReceivedFeatures
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.geometry.overlap import suppress
from airfusion_perception.model.backbones.base import Backbone
from airfusion_perception.model.backbones.dense import fold_batch_norms
from airfusion_perception.model.base import CooperativeModel, EncodedFrames
from airfusion_perception.model.config import ModelConfig
from airfusion_perception.model.dense_form import DenseForm
from airfusion_perception.model.encoders.base import MIN_CANDIDATE_SCORE, Encoder
from airfusion_perception.model.encoders.pillar_net import PillarTensors
from airfusion_perception.model.encoders.priority import priorities
from airfusion_perception.model.heads.base import Head, Prediction, TargetMaker
from airfusion_perception.model.labels import (
    LabelledFrame,
    Labels,
    Losses,
    LossOptions,
    SampleFormat,
)
from airfusion_perception.model.maps import Maps, Rows
from airfusion_perception.model.network import Network
from airfusion_perception.model.second_stage.network import MIN_PROPOSAL_SCORE, SecondStage
from airfusion_perception.model.second_stage.proposals import Proposals
from airfusion_perception.model.shortcuts import detect_near_vehicles, without_empty_ends
from airfusion_perception.model.slots import PARTS, Parts, fill_slot

_NMS_CANDIDATES = 1000


class Detector(DenseForm, CooperativeModel):
    """A `Network` that keeps its features sparse, with one voxel for each occupied pillar."""

    parts: ClassVar[Parts] = PARTS
    config: ModelConfig

    def __init__(self, config: ModelConfig) -> None:
        super().__init__(config)
        fill = partial(fill_slot, self.parts)
        self.encoder: Encoder = fill("encoder", config)
        self.receiver: nn.Module = fill("receiver", config)
        self.backbone: Backbone = fill("backbone", config, config.map_width * config.grid.slices)
        self.head: Head = fill("head", config, self.backbone.width, self.backbone.stride)
        self.head.stride = self.backbone.stride
        self.second_stage = SecondStage() if config.second_stage else None
        for norm in self.norms():
            norm.momentum = config.norm_momentum
        self.scores_voxels = self.encoder.gives_scores
        self.signed_features = self.encoder.signed_features
        self.absolute_positions = self.reads_intensity = self.encoder.absolute_positions
        self.voxels_are_pillars = config.fuse_at == "pillars"
        self.uses_snr = config.receiver in ("learned", "aware")
        self.single_threaded = config.sparse and not config.classes()

    @property
    def module(self) -> Network:
        return self

    # Before the link

    def encode_frames(self, joined: Pillars, frames: Sequence[Pillars]) -> EncodedFrames:
        with self.autocast():
            encoded = self.encoder(PillarTensors.of(joined, self.device), joined.grid)
        sizes = [len(frame.cell) for frame in frames]
        voxels = [
            Voxels(len(frame.origins), frame.agent, frame.cell, values)
            for frame, values in zip(frames, encoded.values.split(sizes), strict=True)
        ]
        if encoded.logits is not None:
            scores = encoded.logits[:, -1].detach().sigmoid().cpu().split(sizes)
            voxels = list(map(self._with_scores, voxels, frames, scores))
        return EncodedFrames(joined, voxels, encoded)

    def _with_scores(self, voxels: Voxels, pillars: Pillars, score: torch.Tensor) -> Voxels:
        priority = priorities(pillars, score.numpy(), self.config.crowding)
        worth = priority if self.config.selects_by_priority else None
        return replace(voxels, score=score.numpy(), priority=priority, worth=worth)

    # After the link

    def receive(self, received: ReceivedFeatures) -> Rows:
        """The non-empty cells of the ego's map, and their features."""
        if self.config.sparse and (score := received.own.score) is not None:
            received = replace(received, own=received.own.take(score >= MIN_CANDIDATE_SCORE))
        # In fp32: on so few rows, bf16 costs a CPU more than it saves.
        return self.receiver(received)

    def forward(self, fused: Maps | torch.Tensor) -> Prediction:
        """Run the backbone and the head on the receiver's maps, or on dense pooled features."""
        with self.autocast():
            return self.head.run_batch(self.backbone.run_batch(self.as_sparse(fused)))

    def propose(
        self, frames: Sequence[Rows], grid: Grid, threshold: float | None = None
    ) -> list[Detections]:
        """The first stage's boxes in each frame, best first."""
        if threshold is None:
            threshold = MIN_PROPOSAL_SCORE if self.second_stage else self.config.score_threshold
        maps = without_empty_ends(Maps.from_rows(frames, grid), self.backbone, self.head)
        found = self.head.find_boxes(self(maps), threshold)
        return [
            self.suppress(each.take(np.arange(len(each.scores) if len(cell) else 0)))
            for each, (cell, _) in zip(found, frames, strict=True)
        ]

    def suppress(self, found: Detections) -> Detections:
        """Non-maximum suppression."""
        boxes, scores = found.boxes[:_NMS_CANDIDATES], found.scores[:_NMS_CANDIDATES]
        return found.take(suppress(boxes, scores, self.config.nms_iou))

    def find_all(
        self, received: Sequence[ReceivedFeatures], pillars: Pillars | None, agents: Sequence[int]
    ) -> list[Detections]:
        found = self.propose(list(map(self.receive, received)), self.config.grid)
        if self.second_stage is None or not any(len(each.scores) for each in found):
            return found
        assert pillars is not None
        parts = list(map(Proposals.of, found, received, [pillars] * len(found), agents))
        refined = self.second_stage.refine(Proposals.join(parts))
        kept = np.flatnonzero(refined.scores > self.config.score_threshold)
        bounds = kept.searchsorted(np.cumsum([0, *(len(each.scores) for each in found)]))
        return [self.suppress(refined.take(kept[first:end])) for first, end in pairwise(bounds)]

    def find_in_points(self, pillars: Pillars) -> Detections:
        """Encoders that describe how a sensor sees a pillar get each agent's points separately."""
        if self.absolute_positions:
            return super().find_in_points(pillars)
        voxels = self.voxels(pillars)
        own, others = voxels.take(voxels.agent == 0), voxels.take(voxels.agent > 0)
        agents = 1 + len(others.senders())
        return self.find(
            ReceivedFeatures.exactly(own, others, Pooling(self.pooling), agents), pillars
        )

    def find_quickly(self, own: Voxels) -> Detections | None:
        def detect(voxels: Voxels, grid: Grid) -> Detections:
            return self.propose([self.receive(ReceivedFeatures.alone(voxels))], grid)[0]

        return detect_near_vehicles(own, self.config.grid, self.backbone, self.head, detect)

    # Training

    def losses(
        self,
        encoded: EncodedFrames,
        received: Sequence[ReceivedFeatures],
        frames: Sequence[LabelledFrame],
        options: LossOptions,
    ) -> Losses:
        if self.second_stage and self.second_stage.training:
            return self.second_stage.losses(*self._training_proposals(encoded, received, frames))
        of_encoder, of_head = map(list, zip(*(frame.targets for frame in frames), strict=True))
        # If no voxel of a vehicle reached the ego, its label would only teach it to guess.
        if options.delivered_only and self.voxels_are_pillars and not self.config.sparse:
            for i, (frame, got) in enumerate(zip(frames, received, strict=True)):
                of_head[i] = of_head[i].of_boxes(frame.labels.known_to_ego(frame.pillars, got.cell))
        fused = Maps.from_rows(list(map(self.receive, received)), encoded.pillars.grid)
        losses = self.head.batch_losses(self(fused), of_head, options)
        losses |= self.encoder.batch_losses(encoded.output, of_encoder)
        return {
            name: loss * (options.score_weight if name in ("score", "selection") else 1)
            for name, loss in losses.items()
        }

    @torch.no_grad()
    def _training_proposals(
        self,
        encoded: EncodedFrames,
        received: Sequence[ReceivedFeatures],
        frames: Sequence[LabelledFrame],
    ) -> tuple[list[Proposals], list[np.ndarray]]:
        """The proposals of each ego and of each helper alone, and the true boxes for each."""
        inputs, truths, pillars = [], [], encoded.pillars
        for voxels, got, frame in zip(encoded.voxels, received, frames, strict=True):
            helpers = (voxels.take(voxels.agent == k) for k in range(1, voxels.agents))
            inputs += [got, *map(ReceivedFeatures.alone, helpers)]
            truths += [frame.labels.boxes] * voxels.agents
        rows = list(map(self.receive, inputs))
        found = self.propose(rows, pillars.grid)
        if not any(len(each.scores) for each in found):  # the first stage is hardly trained yet
            found = self.propose(rows, pillars.grid, threshold=0)
            found = [Detections(each.boxes[:8], each.scores[:8]) for each in found]
        return [Proposals.of(found[k], has, pillars, k) for k, has in enumerate(inputs)], truths

    def sample_format(self) -> SampleFormat:
        return SampleFormat(
            self.config,
            crops="in place" if self.absolute_positions else "centred",
            crop_step=max(self.backbone.stride, self.backbone.coarsest_stride),
            make_targets=partial(_targets, self.encoder.target_maker(), self.head.target_maker()),
            unscored_width=None if self.scores_voxels else self.config.features,
        )

    def before_link(self) -> nn.Module:
        """The layers that every agent runs before it sends."""
        return self.encoder

    def prepare_training(self, encoder: bool, second_stage: bool) -> None:
        self.train().requires_grad_(not second_stage)
        self.before_link().train(encoder).requires_grad_(encoder)
        if self.second_stage:
            self.second_stage.train(second_stage).requires_grad_(second_stage)

    def place(self, device: torch.device, bf16: bool) -> Self:
        return super().place(device, bf16).to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def for_inference(self) -> Self:
        super().for_inference()
        if not self.config.classes():
            fold_batch_norms(self)
            self.backbone.to(torch.bfloat16 if self.bf16 else torch.float32)
        return self.place(self.device, self.bf16)


def _targets(
    of_encoder: Callable[[Pillars, Labels], Any],
    of_head: TargetMaker,
    pillars: Pillars,
    labels: Labels,
    whole: Grid,
) -> tuple[Any, Any]:
    return of_encoder(pillars, labels), of_head(labels.boxes, pillars.cell, pillars.grid, whole)
