"""Named random streams. A stream depends only on its name, not on earlier draws."""

import hashlib
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Seed:
    """The name of a random stream, such as (seed, scenario, timestamp, ego, "fading")."""

    path: tuple[str, ...] = ()

    def child(self, *names: object) -> "Seed":
        """The seed whose path is this one's followed by `names`."""
        return Seed(self.path + tuple(map(str, names)))

    def integer(self) -> int:
        """A 63-bit hash of the path, for generators other than NumPy's."""
        digest = hashlib.blake2b(ascii(self.path).encode(), digest_size=8).digest()
        return int.from_bytes(digest, "little") >> 1

    def rng(self, *names: object) -> np.random.Generator:
        """A new generator for the child stream `names`."""
        return np.random.default_rng(self.child(*names).integer())


def seed_of(*names: object) -> Seed:
    """The seed whose path is `names`."""
    return Seed().child(*names)
