"""The paper's experiments on a data set, as the points of one pass."""

from collections.abc import Sequence
from dataclasses import replace

from airfusion_perception.evaluation.evaluator import OperatingPoint

AGENT_COUNTS = (3, 4)
SCHEMES = ("naive", "vanilla", "greedy", "optimal")
BITS = (2, 3, 4, 5)
LATENCY_POWERS_DBM = (5, 15, 25)


def paper_points(base: OperatingPoint, powers_dbm: Sequence[float]) -> list[OperatingPoint]:
    """Error and AP against power for each K, then latency against AP at the largest K."""

    def point(
        scheme: str, power_dbm: float, agents: int, variant: str = "", **link: int
    ) -> OperatingPoint:
        radio = base.radio.replace(
            scheme=scheme, power_dbm=power_dbm, link=base.radio.link.replace(**link)
        )
        return replace(base, radio=radio, max_agents=agents, variant=variant)

    most = max(AGENT_COUNTS)
    return [
        *(point(s, p, k) for k in AGENT_COUNTS for s in (*SCHEMES, "perfect") for p in powers_dbm),
        *(
            point(scheme, p, most, f"link.bits={bits}", bits=bits)
            for scheme in ("digital", "digital_sparse")
            for p in LATENCY_POWERS_DBM
            for bits in BITS
        ),
        *(point("greedy", p, most, "latency") for p in LATENCY_POWERS_DBM),
    ]
