"""Finds the tuned constants again, leaving one real pack or cell out at a time.

    python -m tests.bench.tuning FOLDER [NAME…]              # the deviation filter's, on the field packs
    python -m tests.bench.tuning --of string FOLDER [NAME…]  # the string filter's, on the laboratory cells
    python -m tests.bench.tuning --of learner FOLDER [NAME…] # the learner's; FOLDER holds all the data

Each constant is tried at a half and at twice its value. For each pack or cell the best value is chosen on
the others, and scored on that one. A constant is well chosen if that gains nothing.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from types import ModuleType
from unittest.mock import patch

import numpy as np

from packwatch.estimators.learning import learner
from packwatch.estimators.shared_gain import deviation_noise, string_noise
from tests.bench import field, lab_cells, learning, soc_accuracy

FACTORS = (1.0, 0.5, 2.0)
"""The present value is first, so that it wins a tie."""
TUNED = ("slope", "curve_span", "knee", "ripple", "leak_drift", "swing_wear")
LEVELS = (2,)
"""The sizes of fault just over the warning levels, on which the constants tell."""


@dataclass(frozen=True)
class Study:
    module: ModuleType
    constants: str
    """The name in it of the frozen dataclass that holds them."""
    subjects: Callable[[Path], list]
    loss: Callable[..., float]
    usual: tuple[str, ...] = ()
    """The constants that are tried unless some are named. By default, all."""

    def losses(self, subjects, name, factor):
        present = getattr(self.module, self.constants)
        with patch.object(
            self.module, self.constants, replace(present, **{name: factor * getattr(present, name)})
        ):
            return [self.loss(subject) for subject in subjects]


def verdict_loss(pack):
    """A pack's wrong verdicts and missed odd cells, plus half of the planted faults that it misses."""
    cells = {cell for cell, _ in field.named(pack.settings, pack.readings)}
    total = len(cells - pack.odd_cells) + (bool(pack.odd_cells) and not cells & pack.odd_cells)
    if pack.can_host:
        found, _, wrong = field.planted(pack, levels=LEVELS)
        total += len(wrong) + sum(hours is None for hours in found.values()) / 2
    return total


def fitted_cells(root):
    cases = (lab_cells.NCA, lab_cells.NMC, lab_cells.LFP_WARM, lab_cells.LEAD_ACID)
    return [(case.model(root), case.tables(root).values(), case.cell.capacity_ah) for case in cases]


def soc_loss(cell):
    """The negative log-likelihood of the SOC's error, which too wide or too narrow a sigma raises."""
    model, tests, capacity_ah = cell
    runs = [soc_accuracy.join(model, test, capacity_ah, 0.75, sign) for test in tests for sign in (-1, 1)]
    return np.mean([np.mean(np.log(100 * sigma) + (error / sigma) ** 2 / 2) for error, sigma in runs])


def learned_cells(data):
    names = ("Kokam NMC", "NASA B0029", "NASA B0018", "Panasonic NCA", "Samsung NMC")
    return [(data, *learning.CASES[name]) for name in names]


def learning_loss(cell):
    """The logarithm of the first error that `tests.bench.learning` gives for it, so that all count alike."""
    data, case, presets = cell
    figures = zip(case.HEADINGS, case.figures(data, presets.split()[0]), strict=True)
    return np.log(next(float(figure) for heading, figure in figures if "RMSE" in heading))


STUDIES = {
    "deviations": Study(
        deviation_noise, "GENERIC", lambda folder: field.load(folder, model="nmc"), verdict_loss, TUNED
    ),
    "string": Study(string_noise, "FITTED", fitted_cells, soc_loss),
    "learner": Study(learner, "ERRORS", learned_cells, learning_loss),
}


def main(study, folder, names):
    constants, subjects = getattr(study.module, study.constants), study.subjects(folder)
    # The sensor's offset is the user's setting.
    names = names or study.usual or [each.name for each in fields(constants) if each.name != "offset_c"]
    present = study.losses(subjects, names[0], 1.0)
    print(
        "| Constant | Value | Loss at half | As it is | At twice | Chosen on the others |\n"
        + "|---" * 6
        + "|"
    )
    for name in names:
        table = np.array([present, *(study.losses(subjects, name, factor) for factor in FACTORS[1:])])
        totals = table.sum(axis=1)
        held_out = table[(totals[:, None] - table).argmin(axis=0), np.arange(len(subjects))].sum()
        losses = " | ".join(f"{loss:.2f}" for loss in (totals[1], totals[0], totals[2], held_out))
        print(f"| `{name}` | {getattr(constants, name):g} | {losses} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--of", choices=STUDIES, default="deviations")
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    chosen = parser.parse_args()
    main(STUDIES[chosen.of], chosen.folder, chosen.names)
