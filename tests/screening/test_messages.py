"""The alerts that need no diagnosis also say which cell, what was read against what, and what to check."""

import re

import numpy as np
import pytest

from tests.strings import swinging, voltages, watch

REST, LOAD = np.zeros(300), swinging(1500)


def shifted(cells, by_v):
    volts = voltages(REST)
    volts[200:, cells] += by_v
    return REST, volts


def frozen():
    volts = voltages(LOAD)
    volts[110:, 3:6] = volts[110, 3:6]
    return LOAD, volts


def hot():
    return REST, voltages(REST), np.tile([30.0, 58, 31], (300, 1))


@pytest.mark.parametrize(
    ("kind", "rows", "sentence"),
    [
        (
            "under_voltage",
            shifted(4, -1.0),
            r"Cell 5 is at 2\.\d+ V, under the limit .*median is 3\..*recharge",
        ),
        ("over_voltage", shifted(4, 0.6), r"Cell 5 is at 4\.\d+ V, over the limit .*median is 3\..*charger"),
        ("internal_short", shifted(4, -0.4), r"Cell 5 fell .* \d{3} mV to 3\..* 3\.\d+ V was expected.*heat"),
        ("sensor_fault", shifted([6, 7], [0.9, -0.9]), r"Cells 7 and 8 read \+0\.\d+ V and -0\..*sense wire"),
        ("sensor_fault", frozen(), r"The reading of cells 4–6 .* changed by \d+ A.*monitor board"),
        ("stale", shifted([4, 5], np.nan), r"No valid reading of cells 5 and 6 for \d+ s.*cable"),
        ("over_temperature", hot(), r"Temperature sensor 2 reads 58\.0 °C.*median is 31\.0 °C.*cooling"),
        ("setup", (-LOAD, voltages(LOAD)), r"The current's sign .* −[\d.]+ mΩ.*current_positive"),
    ],
    ids=lambda value: value if isinstance(value, str) and " " not in value else "",
)
def test_a_message_gives_cell_value_evidence_and_remedy(kind, rows, sentence):
    alerts = watch(*rows, estimator="coulomb", min_voltage_v=3.0).alerts
    (alert,) = (alert for alert in alerts if alert["kind"] == kind)
    assert re.match(sentence, alert["message"])
    assert alert["evidence"]
