"""An over-the-air scheme from outside the package: `scheme=my_grant_free.HashedCells`."""

import numpy as np
import torch
from pydantic import Field

from airfusion_perception import Agents, Exchange, FeatureScheme, Medium


class HashedCells(FeatureScheme):
    """A voxel's cell decides its resource elements, so the ego sends no grant.

    Helpers that occupy the same cell add up in the air. Different cells can collide, which the
    ego sees from the lists, and it discards them. The model has to pool by a mean.
    """

    family = "over the air"
    target_snr_db: float = Field(default=10.0, ge=-50, le=100)  # agreed in advance

    def exchange(self, agents: Agents, medium: Medium) -> Exchange:
        # Each helper lists its cells, and transmits only if its whole list has arrived.
        rows = self.offer(agents)
        bits = agents.grid_cells.bit_length() * np.bincount(rows.agent, minlength=medium.agents)
        rows = rows.take((medium.send("feedback", bits) >= bits)[rows.agent])
        if not (len(rows.cell) and medium.send_pilots(rows.senders(), repeats=8)):
            return Exchange(self.deliver(agents, rows.none()))
        gains = medium.helper_estimates()

        # A place is one subcarrier for `width` symbols, with two features on each symbol.
        features, subcarriers = rows.values.shape[1], gains.shape[1]
        width = (features + 1) // 2
        blocks = medium.coherent_symbols() // width
        if not blocks:
            return Exchange(self.deliver(agents, rows.none()))
        place = (rows.cell * 2654435761 % 2**32) * (blocks * subcarriers) // 2**32
        block, subcarrier = np.divmod(place, subcarriers)

        # Each helper inverts its channel, and scales down if that would exceed its power budget.
        mu, sigma = agents.statistics.mu_sigma()
        padded = torch.nn.functional.pad((rows.values - mu) / sigma, (0, features % 2))
        symbols = torch.view_as_complex(padded.cpu().double().reshape(-1, width, 2))
        snr = 10 ** (self.target_snr_db / 10)
        amplitude = np.sqrt(snr * medium.noise_mw / 2)
        precoder = torch.tensor(amplitude / gains[rows.agent, subcarrier])
        x = symbols.new_zeros(medium.agents, blocks, subcarriers, width)
        where = tuple(map(torch.tensor, (rows.agent, block, subcarrier)))
        x = x.index_put(where, precoder[:, None] * symbols, accumulate=True)
        x = x.transpose(2, 3).flatten(1, 2)
        power_mw = x.detach().abs().square().sum(dim=2, keepdim=True).mean(dim=1, keepdim=True)
        y = medium.superpose(x / (power_mw / medium.power_mw).clamp(min=1).sqrt())

        # The ego reads the places that hold one cell only, at its first antenna.
        first = np.unique(rows.cell, return_index=True)[1]
        first = first[np.bincount(place[first])[place[first]] == 1]
        cell, sent = rows.cell[first], rows.take(np.isin(rows.cell, rows.cell[first]))
        summed = y[0].reshape(blocks, width, subcarriers)[block[first], :, subcarrier[first]]
        summed = torch.view_as_real(summed / amplitude).flatten(1)[:, :features].to(rows.values)
        senders = sent.sparsity(cell)
        sums = sigma * summed + mu * torch.tensor(senders.sum(axis=0))[:, None].to(summed)
        return Exchange(self.deliver_sums(agents, cell, sums, senders, snr), cell, sent=sent)
