"""The string filter as docs/shared-gain.md gives it: dense matrices, lists of rows, no care for speed."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from packwatch.cell.model import SOC_GRID

Z, B, G, R, U, H, F, L, D, C, N = 0, 1, 2, 3, 7, 10, 11, 12, 13, 14, 24
RS, US, CS = slice(R, U), slice(U, H), slice(C, N)
KNOTS = np.linspace(0, 1, N - C)
UNIT = np.eye(N)


@dataclass
class Gaussian:
    weight: float
    x: np.ndarray
    p: np.ndarray

    @property
    def sigma(self):
        return np.sqrt(self.p[Z, Z])

    def update(self, h, innovation, noise):
        """A Kalman update that yields to an outlier. Returns the squared innovation in sigmas, and S."""
        s = h @ self.p @ h + noise
        surprise = innovation**2 / s
        gain = self.p @ h / (s * max(1, surprise / 9))
        self.x, self.p = self.x + gain * innovation, self.p - np.outer(gain, h @ self.p)
        return surprise, s


def pooled(parts):
    weight = sum(g.weight for g in parts)
    x = sum(g.weight * g.x for g in parts) / weight
    return Gaussian(weight, x, sum(g.weight * (g.p + np.outer(g.x - x, g.x - x)) for g in parts) / weight)


class Reference:
    def __init__(self, model, sigmas, guess=None):
        self.m, self.s, self.q = model, sigmas, model.capacity_ah
        s, slope = sigmas, np.gradient(model.ocv_v, SOC_GRID)
        error = np.median(model.error_v) ** 0.67 * model.error_v**0.33
        ends = 0.1 if model.generic else 1
        shift = s.curve_soc * np.interp(SOC_GRID, [0, 0.25, 0.8, 1], [ends, 1, 1, ends])
        middle = model.ocv_v[128]
        self.curve_v = np.sqrt((s.curve * error) ** 2 + (shift * slope) ** 2 + (s.curve_v * middle) ** 2)
        self.fine_v = np.sqrt((s.fine * error) ** 2 + (s.fine_soc * slope) ** 2 + (s.fine_v * middle) ** 2)

        self.prior = np.diag([1e-4, s.offset_c**2, s.capacity**2, *[0] * 8, 1, 1, s.gap**2, *[0] * 10])
        self.prior[RS, RS] = s.resistance**2 + s.resistance_each**2 * np.eye(4)
        self.prior[CS, CS] = np.exp(-np.abs(KNOTS - KNOTS[:, None]) / s.curve_span)
        x = np.r_[0.5 if guess is None else guess, 0, np.ones(5), np.zeros(N - U)]
        self.mixture, self.blend = [Gaussian(1.0, x, self.prior.copy())], x
        self.first_reach = np.inf if guess is None else 0.2
        self.started, self.celsius, self.factor = False, 25.0, np.ones(4)
        self.offset_a = self.surprise = self.zeroed = self.unseen = 0.0
        self.ohm = np.zeros(4)
        self.forget_past()
        self.open_window(0.0)

    def forget_past(self):
        self.age_s = self.first_rest_s = self.net = self.gross = 0.0
        self.branch_a = np.zeros(3)

    def open_window(self, amps):
        self.rows, self.seconds, self.throughput, self.blind_s = [], 0.0, 0.0, 0.0
        self.t = SimpleNamespace(
            q=0.0, hours=0.0, drive=np.r_[amps, 0, 0, 0], decay=np.ones(3), kept=1.0, h=0.0
        )

    def at(self, table, soc):
        return np.interp(soc, SOC_GRID, table)

    def rest_v(self, soc, h=0.0):
        ocv = self.m.ocv_v
        beyond = 256 * (min(soc, 0) * (ocv[1] - ocv[0]) + max(soc - 1, 0) * (ocv[-1] - ocv[-2]))
        return self.at(ocv, soc) + h * self.at(self.m.hysteresis_v, soc) + beyond

    def step(self, dt, amps, ah, volts, celsius):
        """Returns the SOC, its sigma, R0 and the offset."""
        if abs(celsius - self.celsius) > 0.05:
            self.celsius = celsius
            self.factor = np.exp(self.m.activation_k * (1 / (celsius + 273.15) - 1 / 298.15))
        chance = reach = 0
        if not self.started:
            self.started, dt, ah, chance, reach = True, 0.0, 0.0, 1 - 1e-9, self.first_reach
        elif np.isnan(ah) and dt > (900 if np.isnan(amps) else 60):
            chance, reach = 0.1, max(dt / 3600, 0.05)
        true_a = 0.0 if np.isnan(amps) else amps - self.offset_a
        self.flow(dt, true_a, ah)
        if chance:
            self.blind_s = 0.0
            self.close(chance, reach)
            self.first_rest_s = 20.0 * (abs(true_a) < 0.03 * self.q)
        if not np.isnan(volts):
            t = self.t
            self.rows.append(np.r_[t.q, t.hours, t.drive, t.decay, t.kept, t.h, volts, np.isnan(amps)])
        if self.seconds >= min(10, self.age_s):
            self.close(0, 1)
        soc = np.clip(self.blend[Z] + self.blend[G] * (self.t.q - self.blend[B] * self.t.hours), 0, 1)
        return soc, self.soc_sigma, self.ohm[0] * self.factor[0], self.offset_a

    def flow(self, dt, amps, ah):
        t, m, mean_a = self.t, self.m, 0.0
        self.seconds += dt
        if np.isnan(ah):
            self.blind_s += dt
        else:
            net_ah = ah - self.offset_a * dt / 3600
            moved = net_ah * (m.charge_efficiency if net_ah > 0 else m.discharge_efficiency) / self.q
            mean_a = 3600 * net_ah / dt if dt else 0.0
            t.q, t.hours = t.q + moved + self.offset_a * dt / 3600 / self.q, t.hours + dt / 3600
            self.throughput, self.net, self.gross = (
                self.throughput + abs(moved),
                self.net + moved,
                self.gross + abs(moved),
            )
            self.first_rest_s += dt * (self.gross < 0.03 * (self.age_s + self.seconds) / 3600)
            kept = np.exp(-m.hysteresis_rate * abs(moved))
            t.kept, t.h = kept * t.kept, kept * t.h + (1 - kept) * np.sign(moved)
        decay = np.exp(-dt / m.tau_s)
        t.decay = decay * t.decay
        t.drive = np.r_[self.factor[0] * amps, decay * t.drive[1:] + (1 - decay) * self.factor[1:] * mean_a]
        self.branch_a = decay * self.branch_a + (1 - decay) * mean_a

    def close(self, chance, reach):
        measured = self.measurements() if self.rows else None
        self.zeroed = max(self.zeroed - self.throughput, 0)
        self.age_s += max(self.seconds, 0.25)
        least = 16.0
        for g in self.mixture:
            log_likelihood = 0.0
            self.add_noise(g)
            if measured:
                surprise, s = self.correct(g, *measured)
                log_likelihood, least = -(np.log(s) + 10 * np.log1p(surprise / 9)) / 2, min(least, surprise)
            self.advance(g)
            if not chance and self.age_s < 860 and self.seconds > self.blind_s + 1e-3:
                log_likelihood += self.infer_past_load(g)
            g.weight *= np.exp(0.83 * max(log_likelihood, -500))
        self.regroup()
        self.surprise += 0.2 * (least - self.surprise) * bool(measured)
        if self.surprise > 8:
            self.surprise, chance = 0.0, max(chance, 0.01)
        if chance:
            self.scatter(chance, reach)
        self.publish()
        self.open_window(self.t.drive[0])

    def measurements(self):
        """The window's mean, its change with one sigma of the current, and the C-rate if it was idle."""
        rows = np.array(self.rows)
        self.unseen, drive = rows[:, -1].mean(), rows[:, 2]
        varied = not self.unseen and drive.std() > 0.01 * self.q
        contrast = (drive - drive.mean()) @ rows / (len(rows) * drive.std()) if varied else None
        read_c = (drive.mean() / self.factor[0] + self.offset_a) / self.q
        steady = drive.std() < 0.003 * self.q * self.factor[0] and self.seconds >= 10 and not self.unseen
        idle = steady and abs(read_c) < 1.6 * self.s.offset_c and self.zeroed < 1
        self.zeroed += idle / 60
        return rows.mean(axis=0), contrast, read_c if idle else None

    def add_noise(self, g):
        s, moved, days = self.s, self.throughput, self.seconds / 86_400
        drift = np.r_[[s.resistance_drift] * 3, s.slow_drift] * np.maximum(self.blend[RS], 0.2)
        noise = np.zeros(N)
        noise[Z] = s.counting**2 * (moved + days) + 0.2**2 * self.blind_s / 3600
        noise[B], noise[G] = (s.offset_c / 10) ** 2 * days, s.ageing**2 * (moved + days / 10)
        noise[RS] = drift**2 * min(moved + days, 1) * (np.diag(g.p) < np.diag(self.prior))[RS]
        noise[US] = (1 - self.t.decay**2) * (s.branch * self.blend[US]) ** 2
        noise[H] = (1 - self.t.kept**2) * s.hysteresis**2
        fade = np.ones(N)
        fade[F], fade[L] = np.exp([-moved / s.fine_span - self.seconds / s.fine_s, -self.seconds / s.load_s])
        fade[D:] = np.exp(-moved / s.curve_memory - days / 30)
        g.x, g.p = (
            fade * g.x,
            np.outer(fade, fade) * (g.p + np.diag(noise)) + (1 - fade[:, None] ** 2) * self.prior,
        )

    def own_ohm(self, g):
        soc = self.blend[Z] + 0.36 * (g.x[Z] - self.blend[Z]) + self.t.q / 2
        return self.m.resistance_at(soc)

    def correct(self, g, level, contrast, idle_c):
        s = self.s

        def moved(terms):
            return g.x[G] * (terms[0] - g.x[B] * terms[1])

        def hysteresis(terms):
            return g.x[H] * terms[9] + terms[10]

        def blend_overpotential(terms):
            return self.ohm @ terms[2:6] + self.blend[US] @ terms[6:9]

        def jacobian(terms):
            h = np.zeros(N)
            h[B], h[G] = -slope * g.x[G] * terms[1], slope * (terms[0] - g.x[B] * terms[1])
            h[RS], h[US], h[H] = self.own_ohm(g) * terms[2:6], terms[6:9], gap * terms[9]
            return h

        soc, reach = g.x[Z] + moved(level), max(np.sqrt(3) * g.sigma, 0.007)
        slope = max(
            self.rest_v(soc + reach, hysteresis(level)) - self.rest_v(soc - reach, hysteresis(level)), 0
        )
        slope, gap = slope / (2 * reach), self.at(self.m.hysteresis_v, soc)
        h = jacobian(level)
        h[Z], h[F] = slope, self.at(self.fine_v, self.blend[Z] + level[0])
        h[L], h[D] = s.load * blend_overpotential(level), hysteresis(level) * gap
        h[CS] = self.at(self.curve_v, soc) * np.array([np.interp(soc, KNOTS, hat) for hat in np.eye(N - C)])
        predicted = self.rest_v(soc, hysteresis(level)) + h[R:H] @ g.x[R:H] + h[F:] @ g.x[F:]
        noise = (s.noise * h[F]) ** 2
        found = g.update(h, level[11] - predicted, noise + (self.unseen * 0.3 * self.q * self.ohm[0]) ** 2)
        if contrast is not None:
            h = jacobian(contrast)
            predicted = slope * moved(contrast) + gap * hysteresis(contrast) + h[R:H] @ g.x[R:H]
            noise = noise / len(self.rows) + (s.noise_step * blend_overpotential(contrast)) ** 2
            g.update(h, contrast[11] - predicted, noise)
        if idle_c is not None:
            g.update(UNIT[B], idle_c - g.x[B], 60 * (s.standby_c**2 + (0.3 * idle_c) ** 2))
        return found

    def advance(self, g):
        t, x, f = self.t, g.x.copy(), np.eye(N)
        x[RS], x[G] = np.clip(x[RS], 0.02, 100), np.clip(x[G], 0.2, 5)
        x[B] = np.clip(x[B], -3 * self.s.offset_c, 3 * self.s.offset_c)
        driven, counted = (self.own_ohm(g) * t.drive)[1:], t.q - x[B] * t.hours
        f[US, US], f[US, R + 1 : U], f[H, H] = np.diag(t.decay), np.diag(driven), t.kept
        f[Z, G], f[Z, B] = np.clip(counted, -1, 1), -x[G] * min(t.hours, 24)
        x[US], x[H] = t.decay * x[US] + driven * x[R + 1 : U], np.clip(t.kept * x[H] + t.h, -1.5, 1.5)
        x[Z] = np.clip(x[Z] + x[G] * counted, -0.1, 1.05)
        g.x, g.p = x, f @ g.p @ f.T

    def infer_past_load(self, g):
        s, m, windows = self.s, self.m, 860 / self.seconds
        loaded, surprises = np.exp(-self.first_rest_s / 60), []
        mean_c, busy_c = 3600 * self.net / self.age_s, 3600 * self.gross / self.age_s
        longest_s = 3600 * np.clip(1 - g.x[Z] if mean_c < 0 else g.x[Z], 0, 1) / max(abs(mean_c), 1e-9)
        for k in (1, 2):
            ohm, kept = (self.own_ohm(g) * self.factor)[1 + k], np.exp(-self.age_s / m.tau_s[k])
            if ohm > 0 and kept > 0.2:
                left_c = mean_c * max(kept - np.exp(-longest_s / m.tau_s[k]), 0)
                h = UNIT[U + k] - UNIT[R + 1 + k] * ohm * (self.branch_a[k] + loaded * left_c * self.q)
                variance = s.past_c**2 + (s.past_share * busy_c) ** 2 + loaded * (1 - loaded) * left_c**2
                surprises.append(g.update(h, -h @ g.x, (ohm * self.q) ** 2 * variance * windows)[0])
        if busy_c > 0.02 and loaded > 0.3:
            left = np.exp(-m.hysteresis_rate * busy_c * longest_s / 3600)
            expected = (1 - left) * mean_c / busy_c - np.copysign(left, mean_c)
            noise = (s.past_hysteresis**2 + (1 - loaded) / 4) * windows
            surprises.append(g.update(UNIT[H], expected - g.x[H], noise)[0])
        return -np.minimum(surprises, 9).sum() / 2

    def bend(self, soc, reach):
        chord = (self.rest_v(soc - reach) + self.rest_v(soc + reach)) / 2
        return abs(chord - self.rest_v(soc)) / np.hypot(self.at(self.curve_v, soc), self.at(self.fine_v, soc))

    def can_merge(self, g, other):
        half, wider = (other.x[Z] - g.x[Z]) / 2, max(g.sigma, other.sigma)
        joint = np.hypot(wider, half)
        overlap = (
            abs(half) < wider
            and joint < max(0.035, 1.15 * wider)
            and self.bend(g.x[Z] + half, 2 * joint) < 0.8
        )
        return abs(half) < 0.035 and (overlap or (abs(half) < wider / 2 and joint < 0.015))

    def regroup(self):
        mixture, total = self.mixture, sum(g.weight for g in self.mixture)

        def remove(k):  # The last takes its place. The order decides which pairs merge.
            mixture[k] = mixture[-1]
            mixture.pop()

        for k in reversed(range(len(mixture))):
            mixture[k].weight /= total
            if mixture[k].weight < 1e-5:
                remove(k)
        for k, g in enumerate(mixture):
            if g.sigma > 0.015 and len(mixture) <= 22 and self.bend(g.x[Z], 2 * g.sigma) > 1.2:
                shift = g.p[Z] * np.sqrt(1.5) / g.sigma
                p = g.p - np.outer(shift, shift) / 3
                mixture[k] = Gaussian(2 * g.weight / 3, g.x, p)
                mixture += [Gaussian(g.weight / 6, g.x + side * shift, p) for side in (-1, 1)]
            elif other := next(
                (j for j in range(k + 1, len(mixture)) if self.can_merge(g, mixture[j])), None
            ):
                mixture[k] = pooled([g, mixture[other]])
                remove(other)

    def scatter(self, chance, reach):
        kept = pooled(self.mixture)
        ohm = (self.m.resistance_at(0.5) * self.factor * kept.x[RS])[1:]
        fresh = np.zeros(N)
        fresh[US] = ohm * 1.5 * self.q / np.sqrt(1 + self.m.tau_s / 3600)
        fresh[[Z, H, F, L]] = 0.025, 0.7, 1, 1
        lasting = ~np.isin(np.arange(N), [Z, *range(U, D)])
        p = kept.p * np.outer(lasting, lasting) + np.diag(fresh**2)
        socs = np.linspace(0, 1, 21)
        weights = (1 + ((socs - kept.x[Z]) / reach) ** 2 / 4) ** -2.5
        seeds = zip(chance * weights / weights.sum(), socs, strict=True)
        self.mixture = [Gaussian(1 - chance, kept.x, kept.p)]
        self.mixture += [Gaussian(weight, kept.x * lasting + soc * UNIT[Z], p) for weight, soc in seeds]
        self.forget_past()

    def publish(self):
        whole = pooled(self.mixture)
        for g in self.mixture:
            g.weight /= whole.weight
        self.blend, soc = whole.x, np.clip(whole.x[Z], 0, 1)
        self.ohm, self.offset_a = self.m.resistance_at(soc) * whole.x[RS], self.q * whole.x[B]
        low, high = max(soc - 0.01, 0), min(soc + 0.01, 1)
        slope = (self.rest_v(high) - self.rest_v(low)) / (high - low)
        hidden = min(self.unseen * 0.3 * self.q * (self.ohm @ self.factor) / slope, 0.3)
        self.soc_sigma = min(np.sqrt(whole.p[Z, Z] + self.s.floor**2 + hidden**2), 0.5)
