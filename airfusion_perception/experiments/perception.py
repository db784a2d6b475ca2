"""The paper's experiments on a data set, as the points of one pass."""

from collections.abc import Sequence
from dataclasses import replace

from airfusion_perception.evaluation.inference.evaluator import OperatingPoint

SCHEMES = ("naive", "vanilla", "greedy", "optimal")
BITS = (2, 3, 4, 5)
LATENCY_POWERS_DBM = (5, 15, 25)
# The paper takes every symbol to have unit power. Naive AirComp's many zeros have far less.
EQUAL_POWER = "link.power_control=variance"


def paper_points(
    base: OperatingPoint, powers_dbm: Sequence[float], counts: Sequence[int]
) -> list[OperatingPoint]:
    """Error and AP against power for each K, the same at equal real power, and latency against AP.

    `counts` are the values of K. The last two experiments take the largest.
    """

    def point(
        scheme: str, power_dbm: float, agents: int, variant: str = "", **link: object
    ) -> OperatingPoint:
        radio = base.radio.replace(
            scheme=scheme, power_dbm=power_dbm, link=base.radio.link.replace(**link)
        )
        return replace(base, radio=radio, max_agents=agents, variant=variant)

    most = max(counts)
    return [
        *(point(s, p, k) for k in counts for s in (*SCHEMES, "perfect") for p in powers_dbm),
        *(
            point(scheme, p, most, EQUAL_POWER, power_control="variance")
            for scheme in ("naive", "greedy")
            for p in powers_dbm
        ),
        *(
            point(scheme, p, most, f"link.bits={bits}", bits=bits)
            for scheme in ("digital", "digital_sparse")
            for p in LATENCY_POWERS_DBM
            for bits in BITS
        ),
        *(point("greedy", p, most, "latency") for p in LATENCY_POWERS_DBM),
    ]
