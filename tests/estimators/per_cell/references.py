"""Each method for one cell, written plainly with dense matrices and FilterPy.

They take a model whose resistances, hysteresis and error do not vary with SOC, and known currents.
"""

from dataclasses import dataclass, replace

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, JulierSigmaPoints, UnscentedKalmanFilter
from scipy.linalg import cholesky

from packwatch.cell import load_model
from packwatch.cell.model import GRID, SOC_GRID
from tests.estimators.per_cell.duties import drive, simulate, with_losses

CAPACITY_AH, R0, R1, R2, TAU1, TAU2 = 26.0, 1e-3, 1e-3, 1.5e-3, 10.0, 300.0
HYSTERESIS_V, HYSTERESIS_RATE, ERROR_V = 0.005, 10.0, 0.004
CHARGE_EFFICIENCY, DISCHARGE_EFFICIENCY = 0.98, 1.02
SENSOR_VAR, DRIFT_VAR_PER_S, CORRELATION_S = 0.002**2, 0.01**2 / 3600, 600.0


def plain_model(r1=R1):
    return replace(
        load_model("klintberg-26ah"),
        hysteresis_v=np.full(GRID, HYSTERESIS_V),
        hysteresis_rate=HYSTERESIS_RATE,
        error_v=np.full(GRID, ERROR_V),
        resistance_ohm=np.outer([R0, r1, R2, 0], np.ones(GRID)),
        tau_s=np.array([TAU1, TAU2, 3000.0]),
        charge_efficiency=CHARGE_EFFICIENCY,
        discharge_efficiency=DISCHARGE_EFFICIENCY,
        generic=False,
    )


OCV_V = plain_model().ocv_v


def awkward_readings(model, first_soc, lost=0.3):
    """Uneven steps, some of 0 s, lost readings, a cell unlike its model, and a jump that surprises."""
    time_s = np.r_[0, np.cumsum(np.random.default_rng(0).choice([0, 0.2, 1, 3, 40], 499))]
    current_a = drive(time_s, CAPACITY_AH) * (np.diff(time_s, prepend=0) < 30)
    truth = replace(model, resistance_ohm=1.2 * model.resistance_ohm)
    readings = with_losses(simulate(truth, time_s, current_a, first_soc).readings, lost)
    readings.voltage_v[400:] -= 0.08
    return readings


def ocv(soc):
    inside = np.clip(soc, 0, 1)
    return np.interp(inside, SOC_GRID, OCV_V) + (soc - inside) * np.ptp(OCV_V)


def slope(soc, curve_v=OCV_V):
    return np.diff(curve_v)[min(int(soc * (GRID - 1)), GRID - 2)] * (GRID - 1)


@dataclass
class Row:
    dt_s: float
    current_a: float
    lagged_a: float
    soc_change: float
    hysteresis_v: float
    voltage_v: float
    interval_s: float
    """Since the cell was last read: 0 if it is not read now, and 1e12 the first time."""
    noise_var: float

    def measurement_var(self, predicted_var, scale=1.0):
        noise_var = scale * self.noise_var
        if predicted_var >= noise_var:
            return predicted_var * (1 + 1e-9 / self.interval_s)
        return noise_var * (1 + CORRELATION_S / self.interval_s)

    def surprise_var(self, innovation, predicted_var):
        is_far = innovation**2 > 16 * (predicted_var + self.noise_var)
        return is_far * 0.1**2 / 600 * min(self.interval_s, 60)


def rows(readings, cell, polarisation_ohm):
    h, h_sigma, unsettled_a, lagged_a, age_s = 0.0, 1.0, 0.2 * CAPACITY_AH, 0.0, 1e12
    steps_s = np.diff(readings.time_s, prepend=0)
    for dt_s, current_a, voltage_v in zip(
        steps_s, readings.current_a, readings.voltage_v[:, cell], strict=True
    ):
        efficiency = CHARGE_EFFICIENCY if current_a > 0 else DISCHARGE_EFFICIENCY
        change = efficiency * current_a * dt_s / 3600 / CAPACITY_AH
        kept, decay = np.exp(-HYSTERESIS_RATE * abs(change)), np.exp(-dt_s / TAU2)
        h, h_sigma = kept * h + (1 - kept) * np.sign(change), kept * h_sigma
        unsettled_a, lagged_a = decay * unsettled_a, decay * lagged_a + (1 - decay) * current_a
        sigmas_v = [
            ERROR_V,
            0.2 * current_a * (R0 + polarisation_ohm),
            (unsettled_a + 0.2 * abs(lagged_a)) * polarisation_ohm,
            max(h_sigma, 0.7) * HYSTERESIS_V,
        ]
        interval_s, age_s = (0.0, age_s + dt_s) if np.isnan(voltage_v) else (age_s + dt_s, 0.0)
        noise_var = SENSOR_VAR + np.sum(np.square(sigmas_v))
        yield Row(dt_s, current_a, lagged_a, change, h * HYSTERESIS_V, voltage_v, interval_s, noise_var)


def dual_ekf(readings, cell, guess):
    """Yields SOC, its variance, R0 and τ1."""
    ekf = ExtendedKalmanFilter(dim_x=3, dim_z=1)
    ekf.x, ekf.P = np.array([0, 0, guess]), np.diag([SENSOR_VAR, SENSOR_VAR, 0.2**2])
    dead_zone_a, forgetting = 0.1 * CAPACITY_AH, 0.99
    r0, r0_p, last_a, last_ohmic_v = R0, 0.01 / dead_zone_a**2, 0.0, 0.0
    theta, phi, wanted = np.ones(2), np.zeros(2), 0.004**2 * np.eye(2)
    theta_cov = 50**2 * wanted
    for row in rows(readings, cell, R1 + R2):
        i = row.current_a
        a1, a2 = np.exp(-row.dt_s * theta[0] / TAU1), np.exp(-row.dt_s / TAU2)
        d_a1 = -row.dt_s / TAU1 * a1
        phi = a1 * phi + [d_a1 * (ekf.x[0] - theta[1] * R1 * i), (1 - a1) * R1 * (i - row.lagged_a)]
        ekf.F, ekf.B = np.diag([a1, a2, 1]), np.eye(3)
        ekf.Q = np.diag([SENSOR_VAR * (1 - a1**2), SENSOR_VAR * (1 - a2**2), DRIFT_VAR_PER_S * row.dt_s])
        ekf.predict(np.array([(1 - a1) * R1 * theta[1] * i, (1 - a2) * R2 * i, row.soc_change]))
        if np.isfinite(row.voltage_v):
            ohmic_v = row.voltage_v - ocv(ekf.x[2]) - row.hysteresis_v - ekf.x[0] - ekf.x[1]
            if abs(i - last_a) > dead_zone_a and row.interval_s <= 30:
                gain = r0_p * (i - last_a) / (forgetting + (i - last_a) ** 2 * r0_p)
                r0 += gain * (ohmic_v - last_ohmic_v - r0 * (i - last_a))
                r0_p = (1 - gain * (i - last_a)) * r0_p / forgetting
            last_a, last_ohmic_v = i, ohmic_v
        if row.interval_s:
            jacobian, prior, innovation = np.array([[1, 1, slope(ekf.x[2])]]), ekf.x.copy(), ohmic_v - r0 * i
            hph = (jacobian @ ekf.P @ jacobian.T).item()
            _update(ekf, innovation, jacobian, row.measurement_var(hph))
            ekf.P[2, 2] += row.surprise_var(innovation, hph)
            last_ohmic_v -= (jacobian @ (ekf.x - prior)).item()
            if row.interval_s < 1e12:
                noise_var = row.noise_var + hph
                gain = theta_cov @ phi / (noise_var + phi @ theta_cov @ phi)
                walk = np.outer(wanted @ phi, wanted @ phi) / (noise_var + phi @ wanted @ phi)
                theta, theta_cov = (
                    theta + gain * innovation,
                    theta_cov - np.outer(gain, phi @ theta_cov) + walk,
                )
        yield ekf.x[2], ekf.P[2, 2], r0, TAU1 / theta[0]


def _update(ekf, innovation, jacobian, variance):
    ekf.update(np.array([innovation]), lambda _: jacobian, lambda _: np.zeros(1), R=variance)


def _ukf(guess, variances, spread):
    points = JulierSigmaPoints(len(variances), kappa=spread)
    ukf = UnscentedKalmanFilter(
        dim_x=len(variances),
        dim_z=1,
        dt=1.0,
        fx=lambda x, _, decay, push: decay * x + push,
        hx=lambda x, drop_v: [ocv(x[0]) + x[1:].sum() + drop_v],
        points=points,
    )
    ukf.x, ukf.P = np.r_[guess, np.zeros(len(variances) - 1)], np.diag(variances)
    return ukf


def _unscented_update(ukf, row, drop_v, scale=1.0):
    """Returns the variance of the prediction, and what the surprise adds to that of SOC."""
    # The sigma points must span the process noise too. FilterPy before 2.0 keeps those from before it.
    ukf.sigmas_f = ukf.points_fn.sigma_points(ukf.x, ukf.P)
    voltages_v = np.array([ukf.hx(point, drop_v)[0] for point in ukf.sigmas_f])
    p_yy = ukf.Wc @ (voltages_v - ukf.Wm @ voltages_v) ** 2
    ukf.update(np.array([row.voltage_v]), R=row.measurement_var(p_yy, scale), drop_v=drop_v)
    return p_yy, row.surprise_var(ukf.y[0], p_yy)


def roukf(readings, cell, guess):
    ukf, up_v = _ukf(guess, [0.2**2], spread=2.0), 0.0
    for row in rows(readings, cell, R2):
        up_v += -np.expm1(-row.dt_s / TAU2) * (R2 * row.current_a - up_v)
        ukf.Q = np.array([[DRIFT_VAR_PER_S * row.dt_s]])
        ukf.predict(decay=1.0, push=row.soc_change)
        if row.interval_s:
            _, surprise_var = _unscented_update(ukf, row, row.hysteresis_v + R0 * row.current_a + up_v)
            ukf.P += surprise_var
        yield ukf.x[0], ukf.P[0, 0]


def aukf(readings, cell, guess, memory_s=1800.0):
    """Yields SOC, its variance, and the learned r and multiple of R."""
    ukf = _ukf(guess, [0.2**2, SENSOR_VAR], spread=0.1)
    usual_q = np.array([DRIFT_VAR_PER_S, 2 * SENSOR_VAR / TAU2])
    greatest_mean = np.array([0.01 / 3600, 0.001 / TAU2])
    q_mean, q, r_mean, r_scale, remembered_s = np.zeros(2), usual_q, 0.0, 1.0, memory_s / 10
    for row in rows(readings, cell, R2):
        a = np.exp(-row.dt_s / TAU2)
        ukf.Q = np.diag(q * [row.dt_s, TAU2 * (1 - a**2) / 2])
        push = [row.soc_change, (1 - a) * R2 * row.current_a] + q_mean * [row.dt_s, TAU2 * (1 - a)]
        ukf.predict(decay=np.array([1, a]), push=push)
        if row.interval_s:
            p_yy, surprise_var = _unscented_update(
                ukf, row, row.hysteresis_v + R0 * row.current_a + r_mean, r_scale
            )
            ukf.P[0, 0] += surprise_var
            if row.interval_s < 1e12:
                remembered_s = remembered_s * memory_s / (memory_s + row.interval_s) + row.interval_s
                d, gain, innovation = row.interval_s / remembered_s, ukf.K[:, 0], ukf.y[0]
                seen_mean = q_mean + gain * innovation / row.interval_s
                seen_q = q + gain**2 * (innovation**2 - p_yy - r_scale * row.noise_var) / row.interval_s
                q_mean = np.clip((1 - d) * q_mean + d * seen_mean, -greatest_mean, greatest_mean)
                q = np.clip((1 - d) * q + d * seen_q, usual_q / 4, 16 * usual_q)
                r_mean = np.clip((1 - d) * r_mean + d * (innovation + r_mean), -0.001, 0.001)
                r_scale = np.clip((1 - d) * r_scale + d * (innovation**2 - p_yy) / row.noise_var, 0.25, 16)
        yield ukf.x[0], ukf.P[0, 0], r_mean, r_scale


def constrained_points(x, covariance, spread):
    """Equations (23) to (29) of the CUKF paper. Returns the offsets (5, 2), their reaches and weights."""
    root = cholesky(covariance[::-1, ::-1], lower=True)[::-1].T
    steps, full = np.vstack([root, -root]), np.sqrt(2 + spread)
    room = np.divide((steps > 0) - x, steps, out=np.full((4, 2), np.inf), where=steps != 0)
    reach = np.r_[0, np.minimum(full, room.min(axis=1))]
    a = (2 * spread - 1) / (2 * (2 + spread) * (reach.sum() - 5 * full))
    return reach[:, None] * np.vstack([[0, 0], steps]), reach, a * reach + 1 / (2 * (2 + spread)) - a * full


def cukf(readings, cell, guess):
    """Yields SOC, its variance, ψ and the first stage's open-circuit voltage."""
    middle_v, first_var = np.median(OCV_V), np.square([0.02, 0.02, 0.2, 0.2, 0.2])
    theta, theta_cov = np.array([0, 0, 1, 1, 1, 0.0]), np.zeros((6, 6))
    held_v = readings.voltage_v[0, cell] - middle_v
    lagged_v, branches_v = np.full(2, held_v), np.zeros(2)
    x, covariance = np.array([guess, 0.5]), np.diag([0.2**2, 1 / 12])
    for row in rows(readings, cell, R1 + R2):
        closing = -np.expm1(-row.dt_s / np.array([TAU1, TAU2]))
        lagged_v += closing * (held_v - lagged_v)
        branches_v += closing * (np.array([R1, R2]) * row.current_a - branches_v)
        psi_change = row.soc_change * HYSTERESIS_RATE / 2
        kept = np.diag([1, np.exp(-abs(psi_change))])
        x = np.clip(x + np.array([row.soc_change, psi_change]), 0, 1)
        covariance = kept @ covariance @ kept + np.diag(
            [DRIFT_VAR_PER_S * row.dt_s, (1 - kept[1, 1] ** 2) / 12]
        )
        if np.isfinite(row.voltage_v):
            held_v, phi = row.voltage_v - middle_v, np.r_[lagged_v, R0 * row.current_a, branches_v, 1]
            walk = min(row.interval_s / 3600, 1) * (first_var - np.diag(theta_cov)[:5])
            theta_cov += np.diag([*walk, row.noise_var * min(row.interval_s / 10, 1e6)])
            gain = theta_cov @ phi / (row.noise_var + phi @ theta_cov @ phi)
            theta, theta_cov = (
                theta + gain * (held_v - phi @ theta),
                theta_cov - np.outer(gain, phi @ theta_cov),
            )
            ocv_v = middle_v + theta[5] / (1 - theta[0] - theta[1])
        if row.interval_s:
            offsets, reach, weight = constrained_points(x, covariance, spread=1.0)
            soc, psi = (x + offsets).T
            y = psi * (ocv(soc) + HYSTERESIS_V) + (1 - psi) * (ocv(soc) - HYSTERESIS_V)
            shifts = (weight * reach)[1:3] - (weight * reach)[3:]
            mean_v = weight @ y - shifts @ ((y[1:3] - y[3:]) / (reach[1:3] + reach[3:] + 1e-30))
            p_yy, p_xy = weight @ (y - mean_v) ** 2, (weight * (y - mean_v)) @ offsets
            gain = p_xy / (p_yy + row.measurement_var(p_yy))
            x, covariance = np.clip(x + gain * (ocv_v - mean_v), 0, 1), covariance - np.outer(gain, p_xy)
            covariance[0, 0] += row.surprise_var(ocv_v - mean_v, p_yy)
        yield x[0], covariance[0, 0], x[1], ocv_v


def hysteresis_ekf(readings, cell, guess, fit, curve_v):
    ekf, sign = ExtendedKalmanFilter(dim_x=1, dim_z=1), 0.0
    ekf.x, ekf.P, ekf.B = np.array([guess]), np.array([[0.2**2]]), np.eye(1)
    for row in rows(readings, cell, 0.0):
        ekf.Q = np.array([[DRIFT_VAR_PER_S * row.dt_s]])
        ekf.predict(np.array([row.soc_change]))
        if row.interval_s and abs(i := row.current_a) > 0.02 * CAPACITY_AH:
            ohm, sign = fit.charge_ohm if i > 0 else fit.discharge_ohm, np.sign(i)
            row.noise_var = SENSOR_VAR + fit.error_v**2 + (0.2 * i * fit.discharge_ohm) ** 2
            row.noise_var += (0.7 * fit.hysteresis_v) ** 2
            innovation = (
                row.voltage_v - np.interp(ekf.x[0], SOC_GRID, curve_v) - ohm * i - sign * fit.hysteresis_v
            )
            jacobian = np.array([[slope(ekf.x[0], curve_v)]])
            hph = (jacobian**2 * ekf.P).item()
            _update(ekf, innovation, jacobian, row.measurement_var(hph))
            ekf.P += row.surprise_var(innovation, hph)
        yield ekf.x[0], ekf.P[0, 0]
