"""Version 1 to 2: the latency of a CAN bus's cell readings. A configured one was never stored."""

from packwatch.common.arrays import Saved


def upgrade(old: Saved) -> Saved:
    return {name: old[name] for name in ("latency_s", "latency_products") if name in old}
