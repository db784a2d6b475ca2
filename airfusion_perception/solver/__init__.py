"""VoCa-PPA: pairing voxels with subcarriers, and the power that goes with a pairing."""

from airfusion_perception.solver.pairing import Pairing, PairingRule, solve

__all__ = ["Pairing", "PairingRule", "solve"]
