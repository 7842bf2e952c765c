"""One short test of two cells, as a clean table and as people and cyclers write it."""

from datetime import UTC, datetime, timedelta

import numpy as np

START = datetime(2026, 3, 13, 23, 40, tzinfo=UTC)
STEP_ROWS = 10
TIME_S = np.arange(60) * 90.0
CURRENT_A = np.repeat([0, -2.5, 0, 1.25, -3.125, 0.5], STEP_ROWS)
AH = np.cumsum(CURRENT_A * 90 / 3600).round(6)
VOLTAGE_V = (3.7 + 0.03 * CURRENT_A[:, None] + 0.05 * AH[:, None] + [0, 0.011]).round(3)
TEMPERATURE_C = 25.0 + np.arange(60) / 2


def _fields(row):
    time_s, current_a, (first_v, second_v) = TIME_S[row], CURRENT_A[row], VOLTAGE_V[row]
    step_start = row - row % STEP_ROWS
    step_ah = AH[row] - (AH[step_start - 1] if step_start else 0)
    return {
        "t": time_s,
        "ms": time_s * 1000,
        "minutes": time_s / 60,
        "clock": f"{time_s // 3600:.0f}:{time_s % 3600 // 60:02.0f}:{time_s % 60:06.3f}",
        "step_clock": f"0:{row % STEP_ROWS * 90 // 60:02}:{row % STEP_ROWS * 90 % 60:02}",
        "date": START + timedelta(seconds=time_s),
        "unix": START.timestamp() + time_s,
        "serial": 25_569 + (START.timestamp() + time_s) / 86_400,
        "i": current_a,
        "ma": current_a * 1000,
        "size": abs(current_a),
        "out": -current_a,
        "state": "RCD"[int(np.sign(current_a))],
        "v": first_v,
        "v2": second_v,
        "sum": first_v + second_v,
        "mv": round(first_v * 1000),
        "mv2": round(second_v * 1000),
        "c": TEMPERATURE_C[row],
        "k": TEMPERATURE_C[row] + 273.15,
        "f": TEMPERATURE_C[row] * 1.8 + 32,
        "ah": AH[row],
        "mah": AH[row] * 1000,
        "ah_out": -AH[row],
        "step_ah": step_ah,
        "step_size": abs(step_ah),
        "charged": max(step_ah, 0),
        "discharged": max(-step_ah, 0),
    }


def table(header, line, rows=range(60)):
    return f"{header}\n" + "".join(line.format(**_fields(row)) + "\n" for row in rows)


HEADER, LINE = "time_s,current_a,cell_1_v,cell_2_v,temperature_c,ah", "{t},{i},{v},{v2},{c},{ah}"
CLEAN = table(HEADER, LINE)


def assert_is_the_test(got, cells=2):
    np.testing.assert_allclose(got.time_s, TIME_S, atol=1e-5)
    np.testing.assert_array_equal(got.current_a, CURRENT_A)
    np.testing.assert_array_equal(got.voltage_v, VOLTAGE_V[:, :cells])
    np.testing.assert_allclose(got.temperature_c, TEMPERATURE_C[:, None])
    np.testing.assert_allclose(got.ah, AH, atol=1e-9)


def _continental(text):
    return text.replace(",", ";").replace(".", ",")


_REST = "current_a,cell_1_v,cell_2_v,temperature_c,ah", "{i},{v},{v2},{c},{ah}"


def timed(header, line):
    return table(f"{header},{_REST[0]}", f"{line},{_REST[1]}")


RESAVED = {
    "clean": CLEAN,
    "decimal commas": _continental(CLEAN),
    "quoted decimal commas": table(HEADER, '"{t}";"{i}";"{v}";"{v2}";"{c}";"{ah}"')
    .replace(".", ",")
    .replace(";", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "# " + CLEAN.replace(",", "   "),
    "capitals and padding": CLEAN.upper().replace(",", " , "),
    "title and empty rows": "sep=,\nCurrent, voltage and time of rig 2\n,,,,,\n"
    + CLEAN.replace("\n", "\n\n,,,,,\n", 9),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "each line in quotes": table(f'"{HEADER}"', f'"{LINE}"'),
    "header repeated": table(HEADER, LINE, range(30)) + table(HEADER, LINE, range(30, 60)),
    "line breaks in fields": table(
        HEADER.replace("time_s", '"Time\n(s)",note').replace("ah", '"Ah\n(Ah)"'),
        LINE.replace(",", ',"a\nb",', 1),
    ),
    "index column": table("," + HEADER, "7," + LINE),
    "any order": table("ah,Cell 2 (V),note,cell_1_v,T1,Current [A],Time", '{ah},{v2},"a, b",{v},{c},{i},{t}'),
    "thousandths": table(
        "time_ms,I/mA,Cell1 [mV],Cell2 [mV],Temp (K),mAh", "{ms},{ma},{mv},{mv2},{k},{mah}"
    ).replace("mAh", "Capacity (mAh)"),
    "thousands marks": _continental(
        table("time_s,current_ma,cell_1_mv,cell_2_mv,temp_f,ah", "{t},{ma},{mv:_},{mv2:_},{f},{ah}")
    ).replace("3_", "3."),
    "units row": table(
        "Time,Current,Cell 1,Cell 2,Temp,Ah\nmin,mA,mV,mV,°C,Ah", "{minutes},{ma},{mv},{mv2},{c},{ah}"
    ),
    "units in fields": table("Time,Current,Cell 1,Cell 2,Temp,Ah", "{t} s,{ma} mA,{v}V,{v2} V,{c} °C,{ah}"),
    "minus signs": CLEAN.replace("-", "−"),
    "taps that add up": table("t,I,Voltage,V1,V2,Temp,Ah", "{t},{i},{sum},{v},{v2},{c},{ah}"),
    "durations": timed("time", "{clock}"),
    "time of day": timed("time", "{date:%I:%M:%S %p}"),
    "minutes and seconds": timed("time", "{date:%M:%S}.0"),
}
DATED = {
    "iso": timed("timestamp", "{date:%Y-%m-%dT%H:%M:%S%z}"),
    "day first": timed("time_s", "{date:%d/%m/%Y %H:%M:%S}"),
    "date beside time": timed("Date,Time", "{date:%m/%d/%y},{date:%H:%M:%S}"),
    "unix": timed("time", "{unix}"),
    "unix milliseconds": timed("timestamp", "{unix:.0f}000"),
    "serial": timed("Date", "{serial}"),
}
RESAVED |= DATED

_ONE_STEP = ",1,1,CC DChg,0:15:00,0.6,2.3,3.7,3.6\n"
CYCLERS = {
    "digatron": table(
        "\nMeasurement ID,549,,\nStart Time,3/13/2026 11:40:00 PM\n"
        "Nominal Voltage, 3.6\nNominal Current, 3\n\0\n"
        "Time Stamp,Step,Status,Prog Time,Step Time,Cycle,Procedure,"
        "Voltage,Current,Temperature,Capacity,WhAccu,\n"
        ",,,,,,,[V],[A],[C],[Ah],[Wh],",
        "{date:%m/%d/%Y %I:%M:%S %p},2,TABLE,{clock},{step_clock},0,P,{v},{i},{c},{step_ah},0.0,",
    ),
    "arbin": table(
        "Data_Point,Test_Time(s),Date_Time,Step_Time(s),Current(A),Voltage(V),Charge_Capacity(Ah),"
        "Discharge_Capacity(Ah),dV/dt(V/s),Aux_Voltage_1(V),Temperature (C)_1",
        "1,{t},\t{date:%m/%d/%Y %H:%M:%S}.000,0,{i},{v},{charged},{discharged},,0,{c}",
    ),
    "maccor unsigned, in minutes": _continental(
        table(
            "Name:,cell\nRec,Step,TestTime,StepTime,Cap [Ah],Current [A],Voltage [V],Md,DPT Time,Temp 1",
            "1,1,{minutes},0,{step_size},{size},{v},{state},{date:%d-%b-%y %I:%M:%S %p},{c}",
        )
    ).replace(";", "\t"),
    "neware nested": table(
        "Cycle Index,Chg. Cap.(Ah),Chg. Time\n"
        ",Step Index,Step Number,Step Type,Step Time,Capacity(Ah),End Voltage(V)\n"
        ",,DataPoint,Time,Total Time,Current(mA),Voltage(V),Capacity(Ah),Date,V1(V),T1(?)\n1,0.3,0:15:00",
        _ONE_STEP + ",,1,{step_clock},{clock},{ma},{v},{step_size},{date:%Y-%m-%d %H:%M:%S},0,{c}",
    ),
    "neware with step time": table(
        "Record ID,Cur(mA),Voltage(V),Capacity(mAh),T(℃),Relative Time(h:min:s.ms),Absolute Time",
        "1,{ma},{v},{mah},{c},{step_clock}.000,{date:%Y-%m-%d %H:%M:%S}",
    ),
    "biologic": table(
        "EC-Lab ASCII FILE\nAcquisition started on : 03/13/2026 23:40:00.000\n"
        "mode\ttime/s\tcontrol/mA\tEwe/V\t<I>/mA\t|I|/A\t(Q-Qo)/mA.h\tCapacity/mA.h\tTemperature/\ufffdC\t",
        "1\t{t:E}\t0\t{v:E}\t{ma:E}\t0\t{mah:E}\t0\t{c}",
    ),
    "basytec": table(
        "~Start of Test: 13.03.2026 23:40:00\n~Time[min],t-Step[h],U[V],I[A],Ah[Ah],Ah-Step,T1[°C]",
        "{minutes},0,{v},{i},{ah},0,{c}",
    ),
    "battery data format": table(
        "Test Time / s,Unix Time / s,Voltage / V,Current / A,Net Capacity / Ah,Surface Temperature T1 / degC,"
        "Ambient Temperature / degC",
        "{t},{unix},{v},{i},{ah},{c},20",
    ),
}
