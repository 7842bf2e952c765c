import csv
import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import packwatch
from packwatch.simulator.demo import DemoPack
from packwatch.simulator.log import write_log
from tests import support
from tests.strings import MODEL, voltages

CURRENT = np.r_[np.full(400, -50.0), np.full(200, 50.0)]
TIME, VOLTS = np.arange(600.0), voltages(CURRENT, cells=4)
VOLTS[300:, 2] = 4.4
START = datetime(2026, 3, 1, tzinfo=UTC)


@pytest.mark.slow
def test_diagnose_gives_what_the_command_gives(tmp_path):
    table, summary, cycles = (tmp_path / name for name in ("rig.csv", "summary.json", "cycles.csv"))
    packwatch.Log(TIME, CURRENT, VOLTS, np.full(600, 25)).to_pandas().to_csv(table, index=False)
    flags = ("--model", "nmc", "--capacity-ah", 50, "--summary", summary, "--cycles", cycles)
    assert support.packwatch("replay", table, *flags).returncode == 0
    for source in (table, packwatch.read(str(table))):
        result = packwatch.diagnose(source, model="nmc", capacity_ah=50)
        assert result.alerts
        assert result.state == json.loads(summary.read_text())
        written = list(csv.DictReader(cycles.read_text().splitlines()))
        assert [float(row["ah"]) for row in written] == [row["ah"] for row in result.cycles] != []


@pytest.mark.slow
def test_a_can_log_read_into_memory_gives_what_its_file_gives(tmp_path):
    path, pack = tmp_path / "drive.log", DemoPack(12, 1, faults=[])
    write_log(path, pack.scans(1.7e9, 120), fd=False)
    config = pack.write_files(tmp_path, {"log": "drive.log"})
    with pytest.raises(packwatch.InputError, match="config="):
        packwatch.read(path)
    log = packwatch.read(path, config=config)
    assert (log.time_s[0], log.voltage_v.shape[1], round(log.start_unix_s, -1)) == (0, 12, 1.7e9)
    assert packwatch.diagnose(log).state == packwatch.diagnose(path, config=config).state


def test_results_turn_into_tables():
    result = packwatch.diagnose(packwatch.Log(TIME, CURRENT, VOLTS), model=MODEL, every_s=100)
    assert result.cycles.to_pandas()["kind"].tolist() == ["discharge", "charge"]
    assert result.cells.to_pandas()["cell"].tolist() == [1, 2, 3, 4]
    assert "over_voltage" in result.alerts.to_pandas()["kind"].tolist()
    soc = result.estimates.to_pandas().pivot(index="time_s", columns="cell", values="soc")
    assert np.array_equal(soc, result.estimates.soc)
    quiet = packwatch.diagnose(packwatch.Log(TIME[:9], CURRENT[:9], VOLTS[:9]), model=MODEL)
    assert quiet.alerts.to_pandas()["kind"].empty


@pytest.mark.parametrize(
    "times",
    [
        TIME.astype("timedelta64[s]").astype("timedelta64[ms]"),
        np.datetime64("2026-03-01", "ns") + TIME.astype("timedelta64[s]"),
        [timedelta(seconds=each) for each in TIME],
        [START + timedelta(seconds=each) for each in TIME],
        pd.to_timedelta(TIME, "s"),
        pd.date_range(START, periods=600, freq="s").tz_convert("Asia/Kolkata"),
        pd.Series(pd.date_range(START, periods=600, freq="s").tz_convert("Asia/Kolkata")),
    ],
)
def test_dates_and_durations_are_read_as_such(times):
    log = packwatch.Log(times, CURRENT, VOLTS)
    assert np.array_equal(log.time_s, TIME)
    assert log.start_unix_s in (None, START.timestamp())
    socs = [packwatch.estimate(each, CURRENT, VOLTS, model=MODEL).soc for each in (times, TIME)]
    assert np.array_equal(*socs)


def test_the_missing_values_of_pandas_and_of_masked_arrays_are_missing_readings():
    frame = pd.DataFrame(VOLTS).astype("Float64")
    frame.iloc[5, 1] = pd.NA
    for volts in (frame, np.ma.masked_array(VOLTS, frame.isna())):
        assert np.argwhere(np.isnan(packwatch.Log(TIME, CURRENT, volts).voltage_v)).tolist() == [[5, 1]]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: packwatch.Log(pd.to_datetime([START, None]), [0, 0], [3, 3]), r"time_s\[1\]"),
        (lambda: packwatch.Log([0], [0], pd.DataFrame({"t": [START], "v": [3.7]})), "holds dates"),
        (lambda: packwatch.diagnose(pd.DataFrame({"time_s": [0]}), model="nmc"), "packwatch.Log"),
        (lambda: packwatch.diagnose(packwatch.Log(TIME, CURRENT, VOLTS)), "model="),
        (
            lambda: packwatch.diagnose(packwatch.Log(TIME, CURRENT, VOLTS), model=MODEL, estimatr=""),
            "estimator",
        ),
    ],
)
def test_a_wrong_argument_is_named(call, words):
    with pytest.raises(packwatch.InputError, match=words):
        call()
