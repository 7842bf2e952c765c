"""The cells that a model might stand for: its tables, bent by a few dozen parameters with a Gaussian prior.

Every table stays a function of the model's own SOC, here called the *place* on its curve. What changes
is how much charge lies between one place and the next. So the curve stays monotone, and full and empty
stay at the model's voltages.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from packwatch.cell.curves import increasing
from packwatch.cell.model import BRANCHES, GRID, SOC_GRID, CellModel
from packwatch.common.arrays import Floats

SEGMENTS = 20
KNOTS = SEGMENTS + 1
OHM_KNOTS = 9


_OHM_AH, _TAU_S = np.array([0.06, 0.012, 0.035, 0.03]), np.array([5.0, 50.0, 700.0])
_RISE, _RISE_SOC = np.array([1.0, 5.0, 5.0, 3.0]), 0.08
"""An ordinary cell's circuit, and how it grows towards empty: about the middle of the presets'."""


def _slices(*sizes: int) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]


# The parameters. Each is zero for the model as given, and is the logarithm of a factor unless noted.
CAPACITY = 0  # at the newest point
FADE = 1  # its change with each cycle of age
OFFSET = 2  # of the current sensor, as a C-rate
GROWTH = 3  # the change of the resistances with each cycle of age
ACTIVATION = 4  # added to the activation temperatures, in 1000 K
HALF_GAP = 5  # the change of the hysteresis, as a share of it
_, OHM, TAU, DENSITY, LIFT, R0_SHAPE, BRANCH_SHAPE = _slices(
    6, 1 + BRANCHES, BRANCHES, SEGMENTS, KNOTS, OHM_KNOTS, OHM_KNOTS
)
"""Each resistance; each time constant; the charge in each segment; a voltage added at each knot, as a
share of the cell's; and R0 and the branches along the curve."""
PARAMETERS = BRANCH_SHAPE.stop


@dataclass(frozen=True, kw_only=True)
class Spread:
    """One sigma of each parameter, among the cells that a model stands for."""

    capacity: float = 0.2
    surplus: float = 0.05
    """The same above the model's capacity: cells age, and few are sold for less than they hold."""
    fade: float = 0.002
    growth: float = 0.004
    activation: float = 1.0
    half_gap: float = 0.4
    ohm: float = 0.8
    """What all resistances have in common."""
    ohm_each: float = 0.6
    """No less for a fitted model, since a BMS that reads late moves resistance from R0 to the branches."""
    ohm_shape: float = 0.2
    ohm_empty: float = 3.0
    """How many times less sure that shape is near empty."""
    tau: float = 0.5
    density: float = 0.15
    density_each: float = 0.14
    density_span: float = 0.15
    """The share of the curve over which that parameter is alike."""
    lift: float = 0.002
    lift_span: float = 0.2
    beyond_seen: float = 0.02
    """The error of capacity that no number of cycles removes, ..."""
    beyond_unseen: float = 0.12
    """... and the further error if none of the curve had been seen."""


PRESET = Spread()
FITTED = Spread(
    capacity=0.04, surplus=0.02, activation=0.3, half_gap=0.1, ohm=0.2, ohm_shape=0.1, tau=0.01,
    density=0.03, density_each=0.03, lift=0.0006, beyond_seen=0.005, beyond_unseen=0.01,
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Family:
    model: CellModel
    spread: Spread
    offset_c: float
    """One sigma of the current sensor's offset, as a C-rate."""
    expected: float = 0.0
    """The likeliest value of `CAPACITY`."""

    @cached_property
    def middle_v(self) -> float:
        return float(self.model.ocv_v[GRID // 2])

    @cached_property
    def arc(self) -> Floats:
        """From 0 to 1 along the curve, for each place. It runs faster through a knee."""
        volts = self.model.ocv_v
        return np.asarray(0.75 * SOC_GRID + 0.25 * (volts - volts[0]) / np.ptp(volts))

    @cached_property
    def knots(self) -> Floats:
        """The place of each knot."""
        return np.asarray(np.interp(np.linspace(0, 1, KNOTS), self.arc, SOC_GRID))

    @cached_property
    def lift_basis(self) -> Floats:
        """(GRID, KNOTS) In volts."""
        return self.middle_v * _hats(self.arc, KNOTS)

    @cached_property
    def ohm_basis(self) -> Floats:
        return _hats(self.arc, OHM_KNOTS)

    @cached_property
    def prior_covariance(self) -> Floats:
        s, prior = self.spread, np.zeros((PARAMETERS, PARAMETERS))
        alone = [s.capacity, s.fade, max(self.offset_c, 1e-6), s.growth, s.activation, s.half_gap]
        prior[: OHM.start, : OHM.start] = np.diag(alone) ** 2
        prior[OHM, OHM] = s.ohm**2 + np.diag(s.ohm_each * np.array([0.4, 0.7, 1, 1])) ** 2
        prior[TAU, TAU] = s.tau**2 * np.eye(BRANCHES)
        prior[DENSITY, DENSITY] = s.density**2 * _alike(SEGMENTS, s.density_span)
        prior[DENSITY, DENSITY] += s.density_each**2 * np.eye(SEGMENTS)
        ends = np.r_[0.2, np.ones(KNOTS - 2), 0.2]  # Full and empty are defined by their voltages.
        prior[LIFT, LIFT] = s.lift**2 * _alike(KNOTS, s.lift_span) * np.outer(ends, ends)
        shape = s.ohm_shape * np.interp(np.linspace(0, 1, OHM_KNOTS), [0.15, 0.4], [s.ohm_empty, 1.0])
        prior[BRANCH_SHAPE, BRANCH_SHAPE] = np.outer(shape, shape) * _alike(OHM_KNOTS, 0.4)
        prior[R0_SHAPE, R0_SHAPE] = prior[BRANCH_SHAPE, BRANCH_SHAPE] / 4
        return prior

    @cached_property
    def prior_precision(self) -> Floats:
        return np.asarray(np.linalg.inv(self.prior_covariance), np.float64)

    def knot_socs(self, theta: Floats) -> Floats:
        charge = np.diff(self.knots) * np.exp(theta[DENSITY])
        return np.concatenate(([0.0], np.cumsum(charge) / charge.sum()))

    def soc_by_density(self, theta: Floats, soc: Floats) -> Floats:
        """(SOCs, SEGMENTS) How the SOC of a fixed place changes with the charge in each segment."""
        socs, soc = self.knot_socs(theta), np.clip(soc, 0, 1)[:, None]
        widths = np.diff(socs)
        return np.asarray(np.minimum(np.maximum(soc - socs[:-1], 0), widths) - soc * widths)

    def tables(self, theta: Floats) -> Floats:
        """(2 + 1 + BRANCHES, GRID) The OCV, the hysteresis and each resistance, by place."""
        model = self.model
        shapes = self.ohm_basis @ np.column_stack([theta[R0_SHAPE], *[theta[BRANCH_SHAPE]] * BRANCHES])
        ohm = model.resistance_ohm * np.exp(theta[OHM] + shapes).T
        half_gap_v = model.hysteresis_v * max(1 + theta[HALF_GAP], 0.0)
        return np.vstack([model.ocv_v + self.lift_basis @ theta[LIFT], half_gap_v, ohm])

    def places(self, theta: Floats, soc: Floats) -> Floats:
        return np.asarray(np.interp(soc, self.knot_socs(theta), self.knots))

    def tau_s(self, theta: Floats) -> Floats:
        return np.asarray(np.maximum.accumulate(self.model.tau_s * np.exp(theta[TAU])) * [1.0, 1.001, 1.002])

    def activation_k(self, theta: Floats) -> Floats:
        return np.asarray(np.clip(self.model.activation_k + 1000 * theta[ACTIVATION], 0, 9000))

    def member(self, theta: Floats, empty: float = 0.0, full: float = 1.0) -> CellModel:
        """The cell with these parameters, with its own SOC running from `empty` to `full` of the family's."""
        soc, tables = empty + (full - empty) * SOC_GRID, self.tables(theta)
        places = self.places(theta, soc)
        ocv_v, half_gap_v, *ohm = (np.interp(places, SOC_GRID, table) for table in tables)
        ocv_v += beyond_ends_v(tables[0], soc)
        return replace(
            self.model,
            capacity_ah=self.model.capacity_ah * float(np.exp(theta[CAPACITY])) * (full - empty),
            ocv_v=increasing(ocv_v),
            hysteresis_v=half_gap_v,
            resistance_ohm=np.array(ohm),
            tau_s=self.tau_s(theta),
            activation_k=self.activation_k(theta),
            error_v=np.interp(places, SOC_GRID, self.model.error_v),
            fitted_zero_state=None,
        )


def beyond_ends_v(ocv_v: Floats, soc: Floats) -> Floats:
    """Beyond empty and full a curve goes on at the slope of its last few points."""
    below_v, above_v = (ocv_v[[4, -1]] - ocv_v[[0, -5]]) * (GRID - 1) / 4
    return np.asarray(below_v * np.minimum(soc, 0) + above_v * np.maximum(soc - 1, 0))


def with_ordinary_circuit(preset: CellModel) -> CellModel:
    """A preset's resistances are those of one make of cell, and say nothing of the chemistry."""
    if preset.chemistry == "lead-acid":
        return preset
    rise = 1 + np.outer(_RISE, np.exp(-SOC_GRID / _RISE_SOC))
    return replace(preset, resistance_ohm=_OHM_AH[:, None] * rise / preset.capacity_ah, tau_s=_TAU_S)


def _hats(arc: Floats, knots: int) -> Floats:
    """The weights of linear interpolation between evenly spaced knots."""
    return np.asarray(np.maximum(1 - np.abs(arc[:, None] * (knots - 1) - np.arange(knots)), 0))


def _alike(count: int, span: float) -> Floats:
    at = np.linspace(0, 1, count)
    return np.asarray(np.exp(-np.abs(at - at[:, None]) / span))
