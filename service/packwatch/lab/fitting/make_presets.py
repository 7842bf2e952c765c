"""Refit the generic presets: `python -m packwatch.lab.fitting.make_presets DATA_FOLDER [--out FOLDER]`.

docs/model.md names the data sets, and the layout that the data folder must have.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import typer

from packwatch.cell import chemistry
from packwatch.cell.loading import PRESET_FOLDER
from packwatch.cell.model import CellModel
from packwatch.cell.writing import model_text
from packwatch.common.arrays import Floats
from packwatch.lab.fitting.anchoring import charge_efficiency
from packwatch.lab.fitting.labtest import LabTest, lab_test
from packwatch.lab.fitting.points import RestedPoints
from packwatch.lab.fitting.procedure import TYPICAL_DROP, fit_model
from packwatch.lab.fitting.slow import LEAST_RESTED_POINTS
from packwatch.sources.tables import load_table


@dataclass(frozen=True)
class Recipe:
    chemistry: str
    folder: str
    ocv: tuple[str, ...]
    dynamic: tuple[str, ...]
    cell: str
    credit: str
    capacity_ah: float | None = None
    trust_charge: bool = True


# Tests at room temperature only: how a small cell's resistance follows temperature in its fixture does
# not carry over to other cells, and cold tests would swell the stated error for everyone.
CELLS = (
    Recipe(
        "nmc",
        "calce_inr18650_20r",
        ("25C_ocv_c20",),
        ("25C_dst_80", "25C_fuds_80", "25C_us06_80"),
        "Samsung INR18650-20R",
        "CALCE, University of Maryland: F. Zheng et al., Applied Energy 183 (2016) 513-525",
        trust_charge=False,  # it stops short of full, on a tester with 1 mA steps: the gap is not credible
    ),
    Recipe(
        "nca",
        "panasonic_18650pf",
        ("25C_ocv_c20",),
        ("25C_cycle1", "25C_cycle2", "25C_hppc", "25C_us06"),
        "Panasonic 18650PF",
        "P. Kollmeyer, Panasonic 18650PF Li-ion Battery Data, doi:10.17632/wykht8y7tg.1, CC BY 4.0",
    ),
    Recipe(
        "lfp",
        "a123_26650_lfp",
        ("25C_ocv_c30_discharge", "25C_ocv_c30_charge"),
        ("25C_dyn20", "25C_udds"),
        "A123 26650",
        "A. Kawakita de Souza, doi:10.17632/p8kf893yv3.1, CC BY 4.0",
    ),
    Recipe(
        "lmo",
        "leaf_lmo",
        (),
        ("25C_hppc",),
        "2013 Nissan Leaf cell",
        "G. Wiggins, S. Allu and H. Wang, Oak Ridge National Laboratory, doi:10.5281/zenodo.2580327, MIT",
    ),
    Recipe(
        "lco",
        "enertech_lco",  # written by simulate_lco
        ("25C_ocv_c20",),
        ("25C_hppc",),
        "published parameters of an Enertech pouch cell",
        "W. Ai et al., J. Electrochem. Soc. 167 (2020) 013512, simulated with PyBaMM",
    ),
    Recipe(
        "sodium-ion",
        "hina_sodium",
        (),
        ("25C_2c_cycles",),
        "HiNa NaCR32140MP10",
        "S. Clark, J. C. Guldahl and J. Tolchard, SINTEF, Battery Data Format examples, CC BY 4.0",
    ),
)
LEAD_ACID = Recipe(
    "lead-acid",
    "leadacid_bboxx_17ah",
    ("discharge_0.5A",),
    tuple(f"discharge_{amperes}A" for amperes in (1.0, 1.5, 2.0, 2.5, 3.0)),
    "BBOXX 17 Ah battery",
    "V. Sulzer et al., J. Electrochem. Soc. 166 (2019) A2363, doi:10.1149/2.0301910jes, BSD 3-Clause",
    capacity_ah=19.85,  # the most it delivered; the slow test came last, when it had faded
)


def main(data: Path, out: Path = PRESET_FOLDER) -> None:
    def read(recipe: Recipe, *names: str) -> list[LabTest]:
        return [lab_test(name, load_table(data / recipe.folder / f"{name}.csv.gz")) for name in names]

    made = []
    for recipe in (*CELLS, LEAD_ACID):
        if not (data / recipe.folder).is_dir():
            typer.echo(
                f"{data / recipe.folder}: is missing, so {recipe.chemistry} is left as it is.", err=True
            )
            continue
        ocv, dynamic = read(recipe, *recipe.ocv), read(recipe, *recipe.dynamic)
        if not recipe.trust_charge:
            ocv = [_until_empty(test) for test in ocv]
        if ocv:
            fit = fit_model(ocv, dynamic, capacity_ah=recipe.capacity_ah, chemistry=recipe.chemistry)
        else:
            curve, capacity_ah = _curve_under_load(dynamic[0])
            fit = fit_model([curve], dynamic, capacity_ah=capacity_ah, chemistry=recipe.chemistry)
        model = replace(fit.model, name=recipe.chemistry, credit=recipe.credit, generic=True)
        if recipe is LEAD_ACID:
            efficiency = charge_efficiency(read(recipe, "room_10days"), fit.loop.main, model.capacity_ah)
            block = replace(model, name="lead-acid-12v", charge_efficiency=efficiency or 1.0)
            made.append(replace(block, description=f"12 V lead-acid block, from a {recipe.cell}"))
            made.append(replace(_one_of_six(block), description=f"2 V lead-acid cell, from a {recipe.cell}"))
        else:
            description = f"{chemistry.title(recipe.chemistry)}, from the {recipe.cell}"
            made.append(replace(_with_ordinary_r0(model), description=description))
    for model in made:
        text = model_text(model, comments=["Written by packwatch.lab.fitting.make_presets."])
        (out / f"{model.name}.toml").write_text(text, encoding="utf-8")


def _until_empty(test: LabTest) -> LabTest:
    rows = slice(int(test.ah.argmin()) + 1)
    columns = ("time_s", "current_a", "voltage_v", "temperature_c", "ah")
    return replace(test, **{column: getattr(test, column)[rows] for column in columns})


def _curve_under_load(test: LabTest) -> tuple[RestedPoints, float]:
    """For want of a slow test: the last discharge, lifted to meet the rested voltages on its way."""
    full = int(np.flatnonzero(test.ah > test.ah.max() - 0.01 * np.ptp(test.ah))[-1])
    full = int(test.rest_ends[test.rest_ends <= full][-1])
    depth_ah = test.ah[full] - test.ah
    after = np.arange(len(depth_ah)) >= full
    steady_a = np.median(test.current_a[after & (test.current_a < 0) & ~test.resting & (test.step_s > 0.9)])
    loaded = after & np.isclose(test.current_a, steady_a, rtol=0.05)
    rests = test.rest_ends[test.rest_ends >= full]
    capacity_ah = float(depth_ah[loaded].max())

    def loaded_v(at_ah: Floats) -> Floats:
        return np.asarray(np.interp(at_ah, depth_ah[loaded], test.voltage_v[loaded]))

    # The load has not yet polarised the cell as it leaves full, so the lift there says nothing.
    lift_v = test.voltage_v[rests[1:]] - loaded_v(depth_ah[rests[1:]] - 0.002 * capacity_ah)
    soc = np.r_[0.0, 0.01, 0.02, 0.035, np.linspace(0.05, 0.95, 19)]
    at_ah = (1 - soc) * capacity_ah
    rested_v = loaded_v(at_ah) + np.interp(at_ah, depth_ah[rests[1:]], lift_v)
    if len(rests) < LEAST_RESTED_POINTS:  # Then a charge at the same current is as far above the curve.
        charging = np.flatnonzero(~after & np.isclose(test.current_a, -steady_a, rtol=0.05))
        charging = charging[charging > test.rest_ends[test.rest_ends < charging[-1]][-1]]
        charged_ah, charged_v = depth_ah[charging][::-1], test.voltage_v[charging][::-1]
        half_v = (charged_v - loaded_v(charged_ah)) / 2
        rested_v = loaded_v(at_ah) + np.interp(at_ah, charged_ah, half_v)
    return RestedPoints(test.name, np.r_[soc, 1.0], np.r_[rested_v, test.voltage_v[full]]), capacity_ah


def _with_ordinary_r0(model: CellModel) -> CellModel:
    """A preset stands for large cells too, so it carries neither a fixture's R0 nor a power cell's."""
    ordinary_ohm = TYPICAL_DROP * np.median(model.ocv_v) / model.capacity_ah
    resistance_ohm = model.resistance_ohm.copy()
    resistance_ohm[0] *= ordinary_ohm / np.median(resistance_ohm[0])
    return replace(model, resistance_ohm=resistance_ohm, fitted_zero_state=None)


def _one_of_six(block: CellModel) -> CellModel:
    cell = chemistry.CHEMISTRIES["lead-acid"]
    return replace(
        block,
        name="lead-acid",
        min_voltage_v=cell.min_voltage_v,
        max_voltage_v=cell.max_voltage_v,
        ocv_v=block.ocv_v / 6,
        hysteresis_v=block.hysteresis_v / 6,
        resistance_ohm=block.resistance_ohm / 6,
        error_v=block.error_v / 6,
        fitted_zero_state=None,
    )


if __name__ == "__main__":
    typer.run(main)
