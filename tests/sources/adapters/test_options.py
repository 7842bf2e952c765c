"""What python-can is given, and what is said when its driver is not there."""

import inspect
import sys
from importlib import import_module

import can
import pytest

from packwatch.common.errors import InputError
from packwatch.pipeline.settings import PackSettings
from packwatch.sources.adapters import open_bus
from packwatch.sources.adapters.options import python_can_options
from packwatch.sources.settings import SourceSettings


def given(interface="pcan", listen_only=False, **options):
    return python_can_options(SourceSettings(interface=interface, listen_only=listen_only, options=options))


def test_state_and_timing_get_python_cans_types():
    options = given(state="passive", timing={"f_clock": 8_000_000, "bitrate": 250_000, "sample_point": 87.5})
    assert options["state"] is can.BusState.PASSIVE
    assert (options["timing"].bitrate, options["timing"].sample_point, "fd" in options) == (
        250_000,
        87.5,
        False,
    )
    assert given(timing={"f_clock": 8_000_000, "btr0": 0, "btr1": 0x1C})["timing"].bitrate == 500_000
    rates = {"nom_bitrate": 500_000, "data_bitrate": 2_000_000}
    options = given(timing={"f_clock": 80_000_000, "nom_sample_point": 80, "data_sample_point": 80, **rates})
    assert (options["timing"].data_bitrate, options["fd"]) == (2_000_000, True)


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"state": "off"}, '"active" or "passive"'),
        ({"timing": 500_000}, "for example"),
        ({"timing": {"bitrate": 500_000}}, "for example"),
        ({"timing": {"f_clock": 8_000_000, "bitrate": 500_000, "sample_point": 10}}, "sample_point"),
        ({"listen_only": True, "state": "active"}, "state contradicts"),
        ({"listen_only": True, "interface": "socketcand"}, "from acknowledging"),
    ],
)
def test_a_mistake_is_named(keys, complaint):
    with pytest.raises(InputError, match=complaint):
        given(**keys)


@pytest.mark.parametrize(
    "interface", ["slcan", "vector", "nixnet", "pcan", "systec", "kvaser", "cantact", "seeedstudio"]
)
def test_listen_only_sets_an_argument_that_the_driver_reads(interface):
    """python-can ignores one that it does not know."""
    (key,) = given(interface, listen_only=True)
    module, name = can.interfaces.BACKENDS[interface]
    opening = getattr(import_module(module), name).__init__
    assert key in inspect.signature(opening).parameters or f'kwargs.get("{key}"' in inspect.getsource(opening)


def test_listen_only_excludes_polling():
    source = {"interface": "slcan", "listen_only": True}
    with pytest.raises(ValueError, match="listen_only forbids"):
        PackSettings(
            name="a", cells=96, model="nmc", source=source, signals={"profile": "nissan-leaf", "poll": True}
        )


def test_a_missing_driver_is_named_with_its_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "canalystii", None)
    with (
        pytest.raises(
            InputError, match=r"canalystii driver is missing.*pip install python-can\[canalystii\]"
        ),
        open_bus(SourceSettings(interface="canalystii", channel=0)),
    ):
        pass
