"""What arrives from an MQTT broker."""

from typing import NamedTuple


class Message(NamedTuple):
    time_s: float
    """When it arrived. Never decreasing."""
    topic: str
    """Empty where the connection was lost, and with it whatever was published next."""
    payload: bytes = b""
    retained: bool = False
    """Kept by the broker from some time before the subscription."""
