"""The bits that one sender has left to send, and those that it has to send again."""


class SendQueue:
    """One message. The receiver can use only the bits before the first gap.

    Args:
        bits: The length of the message.
        list_bits: How many bits at its start are a voxel list, which the ledger counts apart.

    Attributes:
        failures: The number of rounds in a row in which the first missing block has failed.
    """

    def __init__(self, bits: float, list_bits: float = 0) -> None:
        self._bits, self._list_bits, self.failures = bits, list_bits, 0
        self._waiting: list[tuple[float, float]] = [(0, bits)]
        self._failed: list[tuple[float, float]] = []
        self._delivered_before = 0.0

    @property
    def left(self) -> float:
        """The bits that wait for a slot in this round."""
        return sum(end - start for start, end in self._waiting)

    @property
    def delivered(self) -> float:
        """The bits that have arrived without a gap."""
        return min((start for start, _ in self._failed + self._waiting), default=self._bits)

    def send(self, bits: float, decoded: bool) -> tuple[float, float]:
        """Take up to `bits` for one block. Returns how many belong to the list, and to the rest."""
        of_list = total = 0.0
        while bits > 0 and self._waiting:
            start, end = self._waiting.pop(0)
            if end - start > bits + 1e-6:
                self._waiting.insert(0, (start + bits, end))
                end = start + bits
            self._failed += [] if decoded else [(start, end)]
            of_list += max(min(end, self._list_bits) - start, 0)
            bits, total = bits - (end - start), total + end - start
        return of_list, total - of_list

    def end_round(self) -> None:
        """Queue the failed blocks again."""
        stuck = self.delivered == self._delivered_before
        self.failures = self.failures + 1 if stuck else int(bool(self._failed))
        self._waiting, self._failed = self._failed + self._waiting, []
        self._delivered_before = self.delivered
