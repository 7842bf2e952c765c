"""The discovery messages that make a pack a device in Home Assistant."""

from collections.abc import Iterator
from typing import Any

from packwatch.common.paths import file_stem
from packwatch.notify.settings import MqttSettings

# The field of the state, its label, its factor, its unit and its device class.
_SENSORS = (
    ("soc", "State of charge", 100, "%", "battery"),
    ("voltage_v", "Voltage", 1, "V", "voltage"),
    ("current_a", "Current", 1, "A", "current"),
    ("temperature_c", "Temperature", 1, "°C", "temperature"),
    ("remaining_wh", "Remaining energy", 1, "Wh", "energy_storage"),
    ("charge_power_w", "Charge power limit", 1, "W", "power"),
    ("discharge_power_w", "Discharge power limit", 1, "W", "power"),
    ("soh_capacity", "State of health", 100, "%", None),
)
_TEXTS = (
    ("status", "Status", "{{ value_json.status }}"),
    ("weakest_cell", "Weakest cell", "{{ value_json.weakest[0].cell if value_json.weakest else None }}"),
    ("alerts", "Open alerts", "{{ value_json.alerts | count }}"),
)
_LASTING = ("soh_capacity",)
"""Still true while the pack is silent. The other figures then become unknown."""
_HEARD = "{{ 'OFF' if value_json.stale else 'ON' }}"
_PROBLEM = "{{ {'ok': 'OFF', 'warning': 'ON', 'critical': 'ON'}.get(value_json.status) }}"


def discovery(
    settings: MqttSettings, pack: str, state_topic: str, status_topic: str
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each entity's topic and configuration. No name goes into a template."""
    node = f"packwatch-{file_stem(pack)}"

    def entity(
        platform: str, key: str, label: str, template: str, **more: str | None
    ) -> tuple[str, dict[str, Any]]:
        return f"{settings.discovery_prefix}/{platform}/{node}/{key}/config", {
            "name": label,
            "unique_id": f"{node}-{key}",
            "state_topic": state_topic,
            "value_template": template,
            "availability_topic": status_topic,
            "expire_after": int(3 * settings.every_s) + 30,
            "device": {
                "identifiers": [node],
                "name": pack,
                "manufacturer": "packwatch",
                "model": "Battery pack",
            },
            "origin": {"name": "packwatch"},
            **{name: value for name, value in more.items() if value},
        }

    for key, label, factor, unit, kind in _SENSORS:
        unknown = f"value_json.{key} is none" + ("" if key in _LASTING else " or value_json.stale")
        template = f"{{{{ None if {unknown} else (value_json.{key} * {factor}) | round(2) }}}}"
        yield entity(
            "sensor",
            key,
            label,
            template,
            unit_of_measurement=unit,
            device_class=kind,
            state_class="measurement",
        )
    for key, label, template in _TEXTS:
        yield entity("sensor", key, label, template)
    yield entity("binary_sensor", "heard", "Readings", _HEARD, device_class="connectivity")
    yield entity("binary_sensor", "problem", "Problem", _PROBLEM, device_class="problem")
