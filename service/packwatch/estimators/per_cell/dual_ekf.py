"""`dual-ekf`: J. Klintberg, "On-line Adaptive Dual Estimation of Li-Ion Battery State and Parameters in
Electric Vehicles", master's thesis, Chalmers, 2018. The numbers of equations are those of the thesis.
"""

from collections.abc import Mapping
from typing import NamedTuple

from packwatch.common.arrays import Floats, Record, Saved
from packwatch.common.jit import inline, lean_kernel
from packwatch.estimators.per_cell.block_estimator import FILTERING, RESTING, BlockEstimator
from packwatch.estimators.per_cell.blocks import (
    NEVER_S,
    Batch,
    block_type,
    clip,
    count_charge,
    look_up_ocv,
    per_innovation_var,
    report,
    square,
    surprise_var,
    take_row,
)
from packwatch.estimators.per_cell.circuit import Circuit, reduce
from packwatch.estimators.per_cell.dual_ekf_parameters import (
    PER_CELL,
    SHARED,
    Learning,
    follow_model_r0,
    update_capacity,
    update_r0,
)

# How far the fast branch may be learned away from the model, as a factor.
LEAST_SCALE, GREATEST_SCALE = 0.1, 10.0
# The first sigma of θ, as a multiple of the one that it settles at.
FIRST_TAU_STEPS = 50


class Settings(NamedTuple):
    model_rate: float
    """1 / τ1 of the model."""
    branch_var: float
    """The variance that each RC voltage settles at when it is not observed."""
    tau_var: float
    """The diagonal of Pd in (4.10)."""
    correlation_s: float


class DualEkf(BlockEstimator):
    """A three-state EKF for each cell, beside estimators of R0, of the fast branch and of capacity."""

    TUNING = (
        FILTERING
        | RESTING
        | {
            "r0_forgetting": 0.99,
            "r0_dead_zone_c_rate": 0.1,
            "tau_step": 0.004,
            "rest_s": 900.0,
            "capacity_drift": 0.003,
        }
    )
    RANGES = {  # noqa: RUF012
        "r0_forgetting": (0.5, 1.0),
        "r0_dead_zone_c_rate": (1e-4, 1e3),
        "tau_step": (0.0, 0.1),
        "rest_s": (1.0, 1e6),
        "capacity_drift": (0.0, 1.0),
    }
    BLOCK = block_type(
        (
            *("u1_v", "u2_v", "p11", "p12", "p13", "p22", "p23"),  # with `soc` and `soc_var`: x and P
            *("rate_scale", "r1_scale", "t11", "t12", "t22"),  # θ and its covariance
            *("phi1", "phi2", "innovation", "innovation_var"),
            *PER_CELL,
        ),
        SHARED,
    )
    REPORTS = ("soc", "soc_sigma", "r0_ohm", "r0_sigma_ohm", "capacity_ah", "capacity_sigma_ah")
    SAVED = {  # noqa: RUF012
        "u1_v": "u1_v",
        "u2_v": "u2_v",
        "u1_v_variance": "p11",
        "u2_v_variance": "p22",
        "u1_v_u2_v_covariance": "p12",
        "u1_v_soc_covariance": "p13",
        "u2_v_soc_covariance": "p23",
        "rate1_ratio": "rate_scale",
        "r1_ratio": "r1_scale",
        "rate1_ratio_variance": "t11",
        "r1_ratio_variance": "t22",
        "rate1_ratio_r1_ratio_covariance": "t12",
        "u1_v_per_rate1_ratio": "phi1",
        "u1_v_per_r1_ratio": "phi2",
        "r0_ohm": "r0_ohm",
        "r0_gain_per_a2": "r0_p",
        "followed_model_r0_ohm": "followed_r0_ohm",
        "last_ohmic_v": "last_ohmic_v",
        "last_current_a": "last_current_a",
        "capacity_ah": "capacity_ah",
        "capacity_ah_variance": "capacity_var",
        "last_rest_soc": "anchor_soc",
        "last_rest_soc_variance": "anchor_var",
        "has_rested": "is_anchored",
        "since_rest_ah": "counted_ah",
        "since_rest_ah_variance": "counted_var",
    }

    def save(self) -> Saved:
        self._copy_shared_gain()
        return super().save()

    def restore(self, saved: Saved, gap_s: float) -> None:
        super().restore(saved, gap_s)
        self.blocks["per_ah"], self.blocks["r0_is_shared"] = 1 / self.blocks["capacity_ah"], False

    def reset_cell(self, index: int) -> None:
        self._copy_shared_gain()
        self.blocks["r0_is_shared"] = False
        super().reset_cell(index)

    def _copy_shared_gain(self) -> None:
        """Give every cell what only the first of its block keeps while they share R0's gain."""
        shared = self.blocks["r0_is_shared"] > 0
        for name in ("r0_p", "last_current_a"):
            self.blocks[name][shared] = self.blocks[name][shared, :1]

    def _new_cell(self, guess: float | None) -> Mapping[str, float | Floats]:
        """A guess is kept off the steep ends of the curve, whose tangent would make the EKF sure at once."""
        margin = min(self.tuning["initial_soc_sigma"], 0.2) / 4
        return super()._new_cell(None if guess is None else min(max(guess, margin), 1 - margin))

    def _circuit(self) -> Circuit:
        return reduce(self.model, branches=2)

    def _initial(self) -> Mapping[str, float]:
        capacity_ah, tau_var = self.model.capacity_ah, (FIRST_TAU_STEPS * self.tuning["tau_step"]) ** 2
        return {
            "p11": self._branch_var(),
            "p22": self._branch_var(),
            "rate_scale": 1.0,
            "r1_scale": 1.0,
            "t11": tau_var,
            "t22": tau_var,
            # A preset counts for one step of current at the edge of the dead zone, a fit for a hundred.
            "r0_p": (1.0 if self.model.generic else 0.01) / self._learning().dead_zone_a ** 2,
            "capacity_ah": capacity_ah,
            "per_ah": 1 / capacity_ah,
            "capacity_var": (0.1 * capacity_ah) ** 2,
            "anchor_soc": -1.0,
        }

    def _branch_var(self) -> float:
        return self.tuning["voltage_sigma_v"] ** 2

    def _learning(self) -> Learning:
        tuning, capacity_ah = self.tuning, float(self.model.capacity_ah)
        return Learning(
            tuning["r0_forgetting"],
            tuning["r0_dead_zone_c_rate"] * capacity_ah,
            tuning["rest_s"],
            capacity_ah,
            (tuning["capacity_drift"] * capacity_ah) ** 2,
        )

    def _advance(self, batch: Batch) -> None:
        settings = Settings(
            1 / self.circuit.tau_s[0],
            self._branch_var(),
            self.tuning["tau_step"] ** 2,
            self.tuning["correlation_s"],
        )
        _run(self.blocks, batch, settings, self._learning())


@lean_kernel
def _run(blocks: Record, batch: Batch, settings: Settings, learning: Learning) -> None:
    for cells in blocks:
        for slot in range(len(batch.stops) - 1):
            for row in range(batch.stops[slot], batch.stops[slot + 1]):
                step = batch.steps[row]
                read = take_row(cells, batch, row)
                if step.refreshed_s == 0 or cells.r0_is_shared == 0:
                    follow_model_r0(cells)
                _predict(cells, step, settings)
                if read:
                    look_up_ocv(cells, batch.lines)
                    update_r0(cells, step, learning, read)
                    _correct(cells, step, settings)
                    if step.has_current:
                        _update_fast_branch(cells, settings.tau_var)
                update_capacity(cells, step, learning, batch.lines)
            if slot < batch.out.shape[1]:
                for j in range(cells.count):
                    cells.r0_var[j] = cells.r0_p[0 if cells.r0_is_shared else j] * cells.noise_var[j]
            values = (
                cells.soc,
                cells.soc_var,
                cells.r0_ohm,
                cells.r0_var,
                cells.capacity_ah,
                cells.capacity_var,
            )
            report(cells, batch.out, slot, values)


@inline
def _predict(cells: Record, step: Record, settings: Settings) -> None:
    """(4.2a) and (4.2b), with A diagonal and P symmetric as in (5.1).

    The fast branch's parameters θ are 1 / τ1 and R1, as multiples of the model's, because α and β of (4.5)
    hold for one length of step only. φ is du1/dθ, less the part that comes of a steady current, through
    which R1 would explain away an error of SOC.
    """
    current_a, charge_ah, soc_var = step.mean_current_a, step.charge_ah, step.soc_var
    model_span, a2, lagged_a = settings.model_rate * step.dt_s, step.slow_decay, step.lagged_current_a
    for j in range(cells.count):
        a1 = exp_minus(model_span * cells.rate_scale[j])
        distance_v = cells.r1_scale[j] * cells.model_r1_ohm[j] * current_a - cells.u1_v[j]
        cells.phi1[j] = a1 * (cells.phi1[j] + model_span * distance_v)
        cells.phi2[j] = a1 * cells.phi2[j] + (1 - a1) * cells.model_r1_ohm[j] * (current_a - lagged_a)

        cells.u1_v[j] += (1 - a1) * distance_v
        cells.u2_v[j] = a2 * cells.u2_v[j] + (1 - a2) * cells.model_r2_ohm[j] * current_a
        count_charge(cells, j, charge_ah * cells.per_ah[j], soc_var)
        cells.p11[j] = settings.branch_var + a1 * a1 * (cells.p11[j] - settings.branch_var)
        cells.p22[j] = settings.branch_var + a2 * a2 * (cells.p22[j] - settings.branch_var)
        cells.p12[j] *= a1 * a2
        cells.p13[j] *= a1
        cells.p23[j] *= a2


@inline
def _correct(cells: Record, step: Record, settings: Settings) -> None:
    """(4.2c) to (4.2g) with H = [1, 1, slope]. A cell that was not read gets no gain."""
    current_a, hysteresis = step.current_a, step.hysteresis
    for j in range(cells.count):
        slope_v = cells.slope_v[j]
        behind_r0_v = cells.ocv_v[j] + hysteresis * cells.hysteresis_v[j] + cells.u1_v[j] + cells.u2_v[j]
        innovation = cells.voltage_v[j] - behind_r0_v - cells.r0_ohm[j] * current_a
        ph1 = cells.p11[j] + cells.p12[j] + slope_v * cells.p13[j]
        ph2 = cells.p12[j] + cells.p22[j] + slope_v * cells.p23[j]
        ph3 = cells.p13[j] + cells.p23[j] + slope_v * cells.soc_var[j]
        hph = ph1 + ph2 + slope_v * ph3
        per_s = per_innovation_var(cells.interval_s[j], hph, cells.noise_var[j], settings.correlation_s)
        k1, k2, k3 = ph1 * per_s, ph2 * per_s, ph3 * per_s

        soc = clip(cells.soc[j] + k3 * innovation, 0.0, 1.0)
        moved_v = (k1 + k2) * innovation + slope_v * (soc - cells.soc[j])
        cells.u1_v[j] += k1 * innovation
        cells.u2_v[j] += k2 * innovation
        cells.soc[j] = soc
        cells.p11[j] -= k1 * ph1
        cells.p12[j] -= k1 * ph2
        cells.p13[j] -= k1 * ph3
        cells.p22[j] -= k2 * ph2
        cells.p23[j] -= k2 * ph3
        cells.soc_var[j] += surprise_var(cells, j, innovation, hph) - k3 * ph3

        is_read = cells.is_read[j] > 0
        ohmic_v = cells.voltage_v[j] - behind_r0_v - moved_v
        cells.last_ohmic_v[j] = ohmic_v if is_read else cells.last_ohmic_v[j]
        cells.innovation[j], cells.innovation_var[j] = innovation, hph + cells.noise_var[j]


@inline
def _update_fast_branch(cells: Record, tau_var: float) -> None:
    """(4.9) with the anti-wind-up noise (4.10). By (4.8), u1 less its prediction is the EKF's innovation."""
    for j in range(cells.count):
        is_used = (cells.interval_s[j] > 0) & (cells.interval_s[j] < NEVER_S)
        phi1, phi2 = (cells.phi1[j], cells.phi2[j]) if is_used else (0.0, 0.0)
        innovation, noise_var = cells.innovation[j], cells.innovation_var[j]
        t_phi1 = cells.t11[j] * phi1 + cells.t12[j] * phi2
        t_phi2 = cells.t12[j] * phi1 + cells.t22[j] * phi2
        per_s = 1 / (noise_var + phi1 * t_phi1 + phi2 * t_phi2)
        wind = square(tau_var) / (noise_var + tau_var * (phi1 * phi1 + phi2 * phi2))
        k1, k2 = t_phi1 * per_s, t_phi2 * per_s
        cells.rate_scale[j] = clip(cells.rate_scale[j] + k1 * innovation, LEAST_SCALE, GREATEST_SCALE)
        cells.r1_scale[j] = clip(cells.r1_scale[j] + k2 * innovation, LEAST_SCALE, GREATEST_SCALE)
        cells.t11[j] += wind * phi1 * phi1 - k1 * t_phi1
        cells.t12[j] += wind * phi1 * phi2 - k1 * t_phi2
        cells.t22[j] += wind * phi2 * phi2 - k2 * t_phi2


@inline
def exp_minus(x: float) -> float:
    """exp(−x) for x ≥ 0, to within 1e-13, in arithmetic that vectorises as a call of `math.exp` does not."""
    y = -min(x, 40.0) / 64
    value = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * (1 / 720 + y / 5040))))))
    return square(square(square(square(square(square(value))))))
