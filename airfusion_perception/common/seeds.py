"""Random streams that depend on their name alone, never on what was drawn before."""

import hashlib
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Seed:
    """A path of names, such as (seed, scenario, timestamp, ego, "fading")."""

    path: tuple[str, ...] = ()

    def child(self, *names: object) -> "Seed":
        return Seed(self.path + tuple(map(str, names)))

    def integer(self) -> int:
        digest = hashlib.blake2b(ascii(self.path).encode(), digest_size=8).digest()
        return int.from_bytes(digest, "little") >> 1

    def rng(self, *names: object) -> np.random.Generator:
        return np.random.default_rng(self.child(*names).integer())


def seed_of(*names: object) -> Seed:
    return Seed().child(*names)
