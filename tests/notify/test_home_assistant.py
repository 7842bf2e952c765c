"""What Home Assistant's templates make of a state."""

from jinja2 import StrictUndefined
from jinja2.sandbox import ImmutableSandboxedEnvironment

from packwatch.notify.home_assistant import discovery
from packwatch.notify.settings import MqttSettings
from tests.api.staged import make_state


def shown(state):
    templates = ImmutableSandboxedEnvironment(undefined=StrictUndefined)
    return {
        entity["name"]: templates.from_string(entity["value_template"]).render(value_json=state)
        for _, entity in discovery(MqttSettings(host="broker"), "rig", "state", "status")
    }


def test_a_silent_pack_shows_only_what_lasts():
    heard = shown(make_state(status="ok", weakest=[{"cell": 3}]))
    assert "None" not in heard.values()
    assert (heard["Readings"], heard["Problem"]) == ("ON", "OFF")
    silent = shown(make_state(status="unknown", stale=True, weakest=[{"cell": 3}]))
    assert {name: value for name, value in silent.items() if value != "None"} == {
        "Readings": "OFF",
        "Status": "unknown",
        **{name: heard[name] for name in ("State of health", "Weakest cell", "Open alerts")},
    }
