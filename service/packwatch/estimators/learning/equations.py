"""What each point says of the cell and of its own SOC, as equations linearised about a guess."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from packwatch.cell.arrhenius import coldness
from packwatch.cell.model import GRID, SOC_GRID
from packwatch.common.arrays import Floats, Record
from packwatch.estimators.learning import family as of
from packwatch.estimators.learning.family import PARAMETERS, Family, beyond_ends_v
from packwatch.estimators.learning.points import LAGS_S, LOADS, SPAN_SOC, age_in_cycles

ANY_SOC = 0.35
"""The sigma of an SOC of which nothing is known."""
FINEST = 0.008
"""The least span of SOC to either side over which a slope is taken."""


@dataclass(frozen=True, kw_only=True)
class Errors:
    """One sigma of what the model cannot describe. Neighbouring points err alike, so these are generous.

    They were set on the real cells and cars of docs/learning.md, and `tests.bench.tuning` tries them.
    """

    voltage: float = 0.002
    """Of a point's voltage: a share of the cell's, ..."""
    soc: float = 0.004
    """... a shift along the curve, ..."""
    load: float = 0.06
    """... and a share of the overpotential."""
    step: float = 0.4
    """Of the response to steps, as a share of it."""
    counting: float = 0.004
    """Of counting one full discharge, or one day."""
    sampling: float = 0.3
    """Of counting one row, as a share of the current's steps."""
    independent: float = 20.0
    """How many independent points a history is worth at most, when chemistries are compared."""
    standby_c: float = 0.0005
    """The C-rate that really flows when the pack seems to rest."""
    unseen_c: float = 0.3
    """The C-rate that flows while it is not measured."""


@dataclass(frozen=True, eq=False)
class Equations:
    """One kind, linearised: `miss` is to be made up by `by_soc` and `by_theta` times their changes."""

    miss: Floats
    sigma: Floats
    by_theta: Floats
    by_soc: Floats
    tail: float = 4.0
    """The degrees of freedom of Student's t, which the errors follow so that a wild one does not rule."""

    @cached_property
    def weight(self) -> Floats:
        return np.asarray((self.tail + 1) / (self.tail * self.sigma**2 + self.miss**2))

    def whitened(self) -> Floats:
        """`by_theta` with `miss` as a last column, each row times the root of its weight."""
        rows = np.column_stack([self.by_theta, self.miss])
        rows *= np.sqrt(self.weight)[:, None]
        return rows

    @property
    def log_likelihood(self) -> float:
        surprise = (self.miss / self.sigma) ** 2
        return -float(np.sum((self.tail + 1) / 2 * np.log1p(surprise / self.tail) + np.log(self.sigma)))


def _about(parameter: int, miss: Floats, sigma: float) -> Equations:
    """Direct evidence of one parameter."""
    by_theta = np.zeros((len(miss), PARAMETERS))
    by_theta[:, parameter] = 1.0
    return Equations(miss, np.full(len(miss), sigma), by_theta, np.zeros(len(miss)), tail=20.0)


def capacity_prior(family: Family, theta: Floats) -> Equations:
    """Lopsided, and with tails that let a mistyped capacity be overruled."""
    sigma = family.spread.surplus if theta[of.CAPACITY] > max(family.expected, 0) else family.spread.capacity
    return _about(of.CAPACITY, family.expected - theta[[of.CAPACITY]], sigma)


class History:
    """The points' equations."""

    def __init__(self, family: Family, points: Record, errors: Errors) -> None:
        self.family, self.points, self.errors = family, points, errors
        model = family.model
        self.rated_ah = model.capacity_ah
        self.cold = coldness(points["temperature_c"])
        self.age = np.minimum(age_in_cycles(points, self.rated_ah), 100.0)

        net, gross = (np.diff(points[name]) / self.rated_ah for name in ("charge_ah", "throughput_ah"))
        charged, drawn = (gross + net) / 2, (gross - net) / 2
        self.counted = charged * model.charge_efficiency - drawn * model.discharge_efficiency
        uncounted_h = np.diff(points["uncounted_s"]) / 3600
        self.counted_h = hours = np.diff(points["time_s"]) / 3600 - uncounted_h
        variance = (
            errors.counting**2 * (gross + hours / 24 + 1e-3)
            + (0.1 * family.offset_c * hours) ** 2  # The sensor's offset wanders.
            + (errors.unseen_c * uncounted_h) ** 2
            + (errors.sampling * points["step_a"][1:] / self.rated_ah * hours) ** 2 / points["rows"][1:]
            + (3 * (1 - model.charge_efficiency) * charged) ** 2  # The loss depends on how a charge ends.
        )
        self.count_sigma = np.minimum(np.sqrt(np.abs(variance)), ANY_SOC)
        self.gaps = np.flatnonzero(errors.unseen_c * uncounted_h > SPAN_SOC)

        read_c, step_c = points["load_a"][:, 0] / self.rated_ah, points["step_a"] / self.rated_ah
        idle_c = read_c[(np.abs(read_c) < 1.6 * family.offset_c) & (step_c < 0.003) & (points["blind"] == 0)]
        self.idle_c = np.median(idle_c, keepdims=True) if len(idle_c) else idle_c
        self.stepped = np.flatnonzero(step_c > 0.02)
        self.steps = points[self.stepped]
        # On charge and for a while after, lead-acid rises far above what any circuit gives.
        charging = points["load_a"][:, [0, -3]].max(axis=1) > 0.003 * self.rated_ah
        self.gassing = charging & (model.chemistry == "lead-acid")

    def first_parameters(self) -> Floats:
        """The model as given, with its resistances scaled to the steps."""
        points, model, theta = self.steps, self.family.model, np.zeros(PARAMETERS)
        theta[of.CAPACITY] = self.family.expected
        if not len(points):
            return theta
        ohm = model.resistance_at(0.5, points["temperature_c"]).T
        expected_v = (ohm * (points["step_load_a"] @ lag_weights(model.tau_s)[0])).sum(axis=1)
        ratio = np.sum(points["step_v"] * points["step_a"]) / np.sum(expected_v * points["step_a"])
        theta[of.OHM] = np.log(np.clip(np.nan_to_num(ratio, nan=1.0), 0.1, 10))
        return theta

    def first_soc(self, theta: Floats) -> Floats:
        """Each point's own guess, from its voltage."""
        rested_v = self.voltages(theta, np.full(len(self.points), 0.5), FINEST)[2]
        return np.asarray(np.interp(rested_v, self.family.model.ocv_v, SOC_GRID))

    def idle(self, theta: Floats) -> Equations:
        """A small and steady reading is probably the sensor's offset, and less surely so the larger it is."""
        return _about(
            of.OFFSET, self.idle_c - theta[of.OFFSET], self.errors.standby_c + np.abs(self.idle_c).sum() / 2
        )

    def counts(self, theta: Floats, soc: Floats, guessed: bool) -> Equations:
        """If the SOCs are only `guessed`, their differences are mostly noise."""
        age = self.age[1:]
        per_capacity = np.exp(-theta[of.CAPACITY] - theta[of.FADE] * age)
        moved = (self.counted - theta[of.OFFSET] * self.counted_h) * per_capacity
        # The error is one of charge. Were it one of SOC, a larger capacity would always make it smaller.
        change = moved if guessed else np.diff(soc)
        by_theta = np.column_stack([change, change * age, self.counted_h * per_capacity])
        miss, sigma = moved - np.diff(soc), self.count_sigma * per_capacity
        # A gap says nothing. Were its two sides drawn together, many gaps would shrink the range in use.
        miss[self.gaps], sigma[self.gaps] = 0.0, self.count_sigma[self.gaps]
        return Equations(miss, sigma, by_theta, np.ones(len(moved)))

    def voltages(self, theta: Floats, soc: Floats, reach: float) -> tuple[Equations, Equations, Floats]:
        """The equations of the levels and of the steps, and the rested voltages.

        Slopes are taken over `reach` to either side, and the errors widened to match.
        """
        family, points, errors = self.family, self.points, self.errors
        tables, tau_s = family.tables(theta), family.tau_s(theta)
        lags, by_tau = lag_weights(tau_s)
        factor = np.exp(
            self.cold[:, None] * family.activation_k(theta) - theta[of.GROWTH] * self.age[:, None]
        )
        load_a = points["load_a"] - theta[of.OFFSET] * self.rated_ah * (1 - points["blind"][:, None])
        terms = np.column_stack([np.ones(len(soc)), points["hysteresis"], factor * (load_a @ lags)])

        socs = soc + np.array([[0.0], [-reach], [reach]])
        places = family.places(theta, socs)
        here, below, above = values = _look_up(tables.T, places)
        values[..., 0] += beyond_ends_v(tables[0], socs)
        ocv_slope_v = np.maximum(above[:, 0] - below[:, 0], 0) / (2 * reach)
        slope_v = np.maximum(((above - below) * terms).sum(axis=1) / (2 * reach), 0.3 * ocv_slope_v)
        parts_v, ohm = here * terms, here[:, 2:] * factor
        shape = _look_up(family.ohm_basis, places[0])

        by_theta = self._by_resistance(parts_v[:, 2:], ohm * (load_a @ by_tau), shape, slice(None))
        by_theta[:, of.HALF_GAP] = np.interp(places[0], SOC_GRID, family.model.hysteresis_v) * terms[:, 1]
        by_theta[:, of.LIFT] = _look_up(family.lift_basis, places[0])
        by_theta[:, of.DENSITY] = -slope_v[:, None] * family.soc_by_density(theta, soc)
        # What flowed before a gap ended is not known, and has left polarisation and hysteresis behind.
        left = np.exp(-points["since_gap_s"][:, None] / tau_s)
        unseen_ohm = points["blind"] * ohm.sum(axis=1) + (left * ohm[:, 1:]).sum(axis=1)
        variance = (
            (errors.voltage * family.middle_v) ** 2
            + (np.hypot(errors.soc, reach - FINEST) * slope_v) ** 2
            + (errors.load * np.abs(parts_v[:, 2:]).sum(axis=1)) ** 2
            + (errors.unseen_c * self.rated_ah * unseen_ohm) ** 2
            + ((1 - np.abs(terms[:, 1])) * here[:, 1] / 2) ** 2
            + ((reach - FINEST) * 0.05 * family.middle_v) ** 2
            + (0.1 * family.middle_v * self.gassing) ** 2
        )
        level = Equations(points["voltage_v"] - parts_v.sum(axis=1), np.sqrt(variance), by_theta, slope_v)

        rows = self.stepped
        steps, ohm = self.steps, ohm[rows]
        steps_v = ohm * (steps["step_load_a"] @ lags)
        drift_v = ocv_slope_v[rows] * steps["step_ah"] / (self.rated_ah * np.exp(theta[of.CAPACITY]))
        noise_v = np.hypot(
            errors.step * steps["step_v"], errors.voltage * family.middle_v / np.sqrt(steps["rows"])
        )
        step = Equations(
            steps["step_v"] - steps_v.sum(axis=1) - drift_v,
            np.hypot(noise_v, drift_v / 2),
            self._by_resistance(steps_v, ohm * (steps["step_load_a"] @ by_tau), shape[rows], rows),
            np.zeros(len(rows)),
        )
        return level, step, points["voltage_v"] - parts_v[:, 1:].sum(axis=1)

    def _by_resistance(self, drops_v: Floats, by_tau_v: Floats, shape: Floats, rows: Record) -> Floats:
        """The derivatives of a sum of each resistance's drop."""
        by_theta, total_v = np.zeros((len(drops_v), PARAMETERS)), drops_v.sum(axis=1)
        by_theta[:, of.GROWTH] = -total_v * self.age[rows]
        by_theta[:, of.ACTIVATION] = total_v * 1000 * self.cold[rows]
        by_theta[:, of.OHM], by_theta[:, of.TAU] = drops_v, by_tau_v[:, 1:]
        by_theta[:, of.R0_SHAPE] = shape * drops_v[:, :1]
        by_theta[:, of.BRANCH_SHAPE] = shape * (total_v - drops_v[:, 0])[:, None]
        return by_theta


def lag_weights(tau_s: Floats) -> tuple[Floats, Floats]:
    """(LOADS, 1 + BRANCHES) What makes the current in each resistor from a point's loads, and the
    derivative of that by the logarithm of the time constant."""
    spacing = np.log(LAGS_S[1] / LAGS_S[0])
    at = np.zeros((3, 1, 1 + len(tau_s)))  # R0 takes the first load, which is the current itself.
    own = 1 + (np.log(tau_s / LAGS_S[0]) / spacing).clip(0, LOADS - 2)
    at[:, 0, 1:] = (own + np.array([[0.0], [-0.25], [0.25]])).clip(1, LOADS - 1)
    here, below, above = np.maximum(1 - np.abs(np.arange(LOADS)[:, None] - at), 0)
    return here, (above - below) / (0.5 * spacing)


def _look_up(table: Floats, places: Floats) -> Floats:
    position = places * (GRID - 1)
    row = np.minimum(position.astype(np.intp), GRID - 2)
    low, high = table.take(row, axis=0), table.take(row + 1, axis=0)
    return np.asarray(low + (position - row)[..., None] * (high - low))
