"""The deviation half of `shared-gain` in plain dense NumPy, to be read beside docs/shared-gain.md.

It takes the string filter's figures as given, and makes windows of whole arrays, matrices F, Q and H, and one
gain K for all cells.
"""

import numpy as np

from packwatch.cell.model import SOC_GRID, volts_scale
from packwatch.estimators.shared_gain import deviation_noise

SOC, SWING, LEAK, R0, POLARISATION, OFFSET, CURVE, LAG = range(8)
SHIFTS = np.array([-128, -76, -52, -38, -26, -18, -10, -5, 0, 5, 10, 18, 26, 38, 52, 76, 128]) / 256
REFERENCE = 5 / 256
EPISODE_S = np.array([6, 6, 6, 0.25]) * 3600


def windows(time_s, voltage_v):
    """Yields the rows of each closed window. Every cell is taken to be heard at least once in 15 minutes."""
    read, rows, watched_s = np.isfinite(voltage_v), [], 0.0
    live = np.zeros(voltage_v.shape[1], bool)
    for row in range(len(time_s)):
        if rows and time_s[row] - time_s[rows[0]] > 600:
            watched_s, live = (
                watched_s + max(time_s[row - 1] - time_s[rows[0]], 1),
                live | read[rows].any(axis=0),
            )
            yield rows
            rows = []
        if read[row].any():
            rows.append(row)
            each, length_s = read[rows].sum() / (live.sum() or len(live)), time_s[row] - time_s[rows[0]]
            if (each >= 1 and length_s >= watched_s) if watched_s < 180 else (each >= 8 and length_s >= 180):
                watched_s, live = watched_s + max(length_s, 1), live | read[rows].any(axis=0)
                yield rows
                rows = []


def ripple(time_s, values):
    known = np.isfinite(values)
    if known.sum() < 4:
        return np.nan
    time_s, values = time_s[known] - time_s[0], values[known]
    misfit = values - np.polyval(np.polyfit(time_s, values, 1), time_s)
    return np.sqrt(misfit @ misfit / (len(misfit) - 2))


def smooth(table, passes):
    for _ in range(passes):
        table = np.convolve(np.pad(table, 4, mode="reflect", reflect_type="odd"), np.ones(9) / 9, "valid")
    return table


class DenseDeviations:
    def __init__(self, model, cells):
        self.model, self.scale = model, volts_scale(model)
        n = self.noise = deviation_noise.GENERIC if model.generic else deviation_noise.FITTED
        prior = [n.soc, n.swing, n.leak_per_day, n.resistance, n.polarisation, n.offset_v * self.scale, 0, 0]
        self.x, self.P = np.zeros((8, cells)), np.diag(prior) ** 2
        self.V, self.pull = np.zeros((2, 4, cells))
        self.seen, self.elsewhere = np.zeros(cells, bool), np.zeros(cells)
        self.last = None
        self.age_s = self.recent_load_v = self.curve_variance = self.lag_variance = 0.0
        self.resolution_v, self.first_cell_v = np.inf, 0.0

    def rounding_v(self, row_v):
        """The sigma of rounding, by the least difference in the first row of each window."""
        apart_v, self.first_cell_v = np.abs(np.diff(row_v, prepend=self.first_cell_v)), row_v[0]
        apart_v = apart_v[(apart_v > 1e-5) & (apart_v < 0.025 * self.scale)]
        if len(apart_v):
            self.resolution_v = min(apart_v.min(), 1.02 * self.resolution_v)
        return max(np.nan_to_num(self.resolution_v, posinf=0) - 0.001 * self.scale, 0) / np.sqrt(6)

    def run(self, readings, string):
        """`string` has the string filter's published fields after each row."""
        time_s, volts, end = readings.time_s, readings.voltage_v, -1
        drop_v, middle_s = string["r0_ohm"] * string["current_a"], time_s[0]
        load_v = drop_v + string["polarisation_v"]
        counted = string["soc_step"] * np.maximum(string["capacity_ah"] / self.model.capacity_ah, 1)
        unknown_s = np.diff(time_s, prepend=time_s[0]) * np.isnan(readings.charge_ah)
        for rows in windows(time_s, volts):
            since, end = slice(end + 1, rows[-1] + 1), rows[-1]
            level_v = np.ma.masked_invalid(volts[rows] - load_v[rows, None]).mean(axis=0).filled(np.nan)
            self.window(
                seconds=time_s[rows].mean() - middle_s,
                counted=counted[since].sum()
                if unknown_s[since].sum() <= 0.1 * np.ptp(time_s[rows])
                else None,
                has_current=np.isfinite(readings.current_a[rows]).mean() > 0.5,
                readings=np.isfinite(volts[rows]).sum() / np.isfinite(level_v).sum(),
                string=(string["soc"][rows].mean(), string["soc_sigma"][end], string["hysteresis"][end]),
                loads_v=np.array([drop_v[rows].mean(), string["polarisation_v"][rows].mean()]),
                load_ripple_v=ripple(time_s[rows], load_v[rows]),
                ripple_c=ripple(
                    time_s[rows], np.nan_to_num(readings.current_a[rows]) / self.model.capacity_ah
                ),
                rounding_v=self.rounding_v(volts[rows[0]]),
                level_v=level_v + load_v[rows].mean(),
                ripple_v=np.array([ripple(time_s[rows], column) for column in volts[rows].T]),
            )
            middle_s = time_s[rows].mean()
        return self

    def place(self, soc, soc_sigma, hysteresis, rested_v, load_v):
        """The string's place z, the slope s and its variance, the knee k, and the voltage gap of each
        shift."""
        model = self.model
        ocv_v = smooth(model.ocv_v, 1 if model.generic else 0)
        beyond_v = ocv_v[0] - 128 * (ocv_v[1] - ocv_v[0]), ocv_v[-1] + 128 * (ocv_v[-1] - ocv_v[-2])

        def curve(z):
            midway_v = np.interp(z, np.r_[-0.5, SOC_GRID, 1.5], np.r_[beyond_v[0], ocv_v, beyond_v[1]])
            return midway_v + hysteresis * np.interp(z, SOC_GRID, smooth(model.hysteresis_v, 3))

        by_soc = (SOC_GRID - soc) / np.hypot(soc_sigma, 0.055 if model.generic else 0.005)
        by_v = (curve(SOC_GRID) - rested_v) / np.hypot(
            0.005 * self.scale + 0.3 * load_v, 0.7 * model.hysteresis_v[128]
        )
        weight = (1 + by_soc**2 / 5) ** -3 * (1 + by_v**2 / 15) ** -8
        weight /= weight.sum()
        gaps_v = curve(SOC_GRID + SHIFTS[:, None]) - curve(SOC_GRID)
        gap_v, least_v = gaps_v @ weight, 1e-4 * self.scale * np.arange(9)
        gap_v[8:] = np.maximum.accumulate(gap_v[8:] - least_v) + least_v
        gap_v[8::-1] = np.minimum.accumulate(gap_v[8::-1] + least_v) - least_v
        s, square = (
            (gap_v[9] - gap_v[7]) / (2 * REFERENCE),
            (gaps_v[[7, 9]] ** 2 @ weight).mean() / REFERENCE**2,
        )
        usual_v = max(np.ptp(model.open_circuit_at(np.array([0.1, 0.9]))) / 0.8, 0.3 * self.scale)
        return (
            weight @ SOC_GRID,
            s,
            max(square - s**2, 0),
            np.clip(np.sqrt(square) / usual_v / 2 - 1, 0, 1),
            gap_v,
        )

    def window(
        self,
        seconds,
        counted,
        has_current,
        readings,
        string,
        loads_v,
        load_ripple_v,
        ripple_c,
        rounding_v,
        level_v,
        ripple_v,
    ):
        n, scale, days = self.noise, self.scale, seconds / 86_400
        typical_v, w = np.nanmedian(level_v), np.nanmedian(ripple_v) if np.isfinite(ripple_v).any() else 0.0
        d = level_v - typical_v
        load_v = np.abs(loads_v).sum() if has_current else n.unseen_load_v * scale + 2 * w
        self.recent_load_v = max(load_v, self.recent_load_v * np.exp(-seconds / (2 * n.lag_s)))
        string_v = typical_v + np.nanmean(d.clip(-0.02, 0.02))
        z, s, slope_variance, k, gap_v = self.place(*string, string_v - loads_v.sum(), load_v)
        last_z, last_s = self.last or (z, s)
        self.last, self.age_s = (z, s), self.age_s + seconds
        travel = abs(z - last_z)
        if counted is not None and seconds <= 1200:
            travel = abs(counted) * (abs(counted) > 0.01 * seconds / 3600)

        # Prediction.
        F = np.eye(8)
        F[SOC, SWING], F[SOC, LEAK], F[LAG, LAG] = z - last_z, -days, np.exp(-seconds / n.lag_s)
        renewed = travel / n.curve_span + days / n.curve_days + abs(np.log(s / last_s))
        F[CURVE, CURVE] = np.exp(-renewed - k * min(seconds, 600) / n.knee_s)
        relative = (slope_variance + n.slope**2 * (s**2 + (n.slope_floor_v * scale) ** 2)) / s**2 + (
            n.knee * k
        ) ** 2
        curve_variance = REFERENCE**2 * relative + (0.05 * self.model.hysteresis_v[128] / s) ** 2
        left = np.array([self.curve_variance, self.lag_variance]) * np.diag(F)[CURVE:] ** 2
        lag_variance = (n.lag * self.recent_load_v) ** 2 + (1e-4 * scale) ** 2
        wanted = curve_variance + (rounding_v / s) ** 2, lag_variance + rounding_v**2
        self.curve_variance, self.lag_variance = np.maximum(left, wanted)
        drift = [
            n.soc_drift,
            n.swing_drift,
            n.leak_drift,
            n.resistance_drift,
            n.resistance_drift,
            n.offset_drift_v * scale,
        ]
        wear = [n.soc_wear, n.swing_wear, 0, n.resistance_wear, np.sqrt(3) * n.resistance_wear, 0]
        Q = np.diag(np.r_[np.square(drift) * days + np.square(wear) * travel, np.maximum(wanted - left, 0)])
        self.x, self.P = F @ self.x, F @ self.P @ F.T + Q
        self.pull *= np.exp(-seconds / EPISODE_S)[:, None]

        # The ripple.
        shows_resistance = w > max(0.002 * scale, 1.5 * rounding_v) and (
            not has_current or load_ripple_v > 0.3 * w or ripple_c > 0.1
        )
        scatter = 0.0
        if shows_resistance:
            noisy = ((n.reading_v * scale) ** 2 + rounding_v**2) / w**2
            R = n.ripple**2 + noisy**2 + noisy / readings + (n.knee * k) ** 2
            scatter = self.correct(np.eye(8)[R0], ripple_v / w - 1 - self.x[R0], R, caution=2)

        # Jumps.
        def soc_gap(volts):
            along_v = np.clip(volts, -0.03 * k * scale, 0.03 * k * scale)
            return np.interp(volts - along_v, gap_v, SHIFTS) + along_v / s

        x, jump_v, is_new = self.x, 0.01 * scale + 3 * rounding_v, ~self.seen | (self.age_s < 180)
        own_v = loads_v @ x[[R0, POLARISATION]]
        misfit = soc_gap(d - own_v) - x[SOC]
        misfit_v = d - own_v - np.interp(x[SOC], SHIFTS, gap_v)
        with np.errstate(all="ignore"):
            mended = (not shows_resistance) & (np.abs(own_v) > 2 * jump_v) & (misfit_v / own_v < -0.3)
            share_left = np.where(mended, np.maximum(1 + misfit_v / own_v, 0), 1)
        distance = np.minimum(np.abs(x[SOC]), np.abs(x[SOC] + misfit))
        sigmas = np.abs(misfit) / (np.sqrt(curve_variance) * np.maximum(distance / REFERENCE, 1))
        plain_v = jump_v + np.where(is_new, 5, 2) * load_v + w + 2 * np.abs(own_v)
        plain = np.where(mended, sigmas > 2, (sigmas > 4) & (np.abs(misfit_v) > plain_v))
        plain = (plain | (~self.seen & np.isfinite(d) & (self.age_s >= 180))) & (k < 0.5)
        self.elsewhere = np.where(np.isnan(d), self.elsewhere, plain * (self.elsewhere + 1))
        jumps = plain & (is_new | (self.elsewhere >= 5))
        if (jumps & ~is_new & ~mended).any():
            self.P[SWING, SWING] = max(self.P[SWING, SWING], n.swing**2 / 4)
        x[R0 : POLARISATION + 1, jumps] *= share_left[jumps]
        x[SOC, jumps], x[CURVE, jumps], self.elsewhere[jumps] = soc_gap(d - share_left * own_v)[jumps], 0, 0

        # The level.
        H = np.array([s, 0, 0, *loads_v, 1, s, 1]) / s
        expected = x[SOC] + x[CURVE] + (x[OFFSET] + x[LAG]) / s
        innovation = np.where(self.elsewhere, np.nan, soc_gap(d - loads_v @ x[[R0, POLARISATION]]) - expected)
        skew_v = w * max(n.skew / np.sqrt(readings), scatter)
        R = ((n.mean_v * scale) ** 2 + (n.reading_v * scale) ** 2 / readings + skew_v**2) / s**2
        self.correct(H, innovation, R + curve_variance * min(travel / 0.01, 1), caution=1)
        self.seen |= np.isfinite(d)
        self.x[:OFFSET, self.seen] -= np.median(self.x[:OFFSET, self.seen], axis=1, keepdims=True)

    def correct(self, H, innovation, R, caution):
        innovation = innovation - np.nanmedian(innovation)
        expected, scatter = H @ self.P @ H, np.nanquantile(np.abs(innovation), 0.8) / 1.28
        R += caution * max(scatter**2 - expected, 0)
        K, read, before = self.P @ H / (expected + R), np.isfinite(innovation), np.diag(self.P)[:4, None]
        self.x += np.outer(K, np.nan_to_num(innovation))
        self.P = self.P - np.outer(K, K) * (expected + R)

        kept = np.diag(self.P)[:4, None] / before
        step = np.outer(K[:4], np.nan_to_num(innovation) * R / (expected + R))
        shown = np.maximum(kept**2 * self.V + step * (step + 2 * kept * self.pull), 0)
        self.V = np.where(read, shown, self.V + before * (1 - kept) * self.seen)
        self.pull = kept * self.pull + step
        return scatter
