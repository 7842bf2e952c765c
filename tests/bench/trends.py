"""How often the range of a forecast holds, on cells that were aged for months.

python -m tests.bench.trends

The capacity that packwatch estimates at the end of each day is extrapolated to a loss of 10, 15, 20 and 30 %.
A range holds if the laboratory's own capacity passed that level within it. Forecasts made after that day
count as misses. Where the test ended first, a range that had ended too is a miss; the others are left out.
"""

import numpy as np
from scipy.ndimage import median_filter

import packwatch
from packwatch.health.trends import days_to_reach
from tests.support import SHARED

CELLS = {"arts_30q": ("nca", 3.0), "calce_cs2_35": ("lco", 1.1), "oxford_trading": ("nmc", 16.0)}
LEVELS = (0.1, 0.15, 0.2, 0.3)


def main():
    for name, (preset, rated_ah) in CELLS.items():
        log = packwatch.read(SHARED / "ageing" / name / "history.csv.gz")
        model = packwatch.load_model(preset, rated_ah)
        found = packwatch.estimate(
            log.time_s,
            log.current_a,
            log.voltage_v,
            model=model,
            temperature_c=log.temperature_c,
            every_s=86_400,
        )
        truth = np.genfromtxt(SHARED / "ageing" / name / "truth.csv", delimiter=",", names=True)
        new_ah, day = np.median(truth["capacity_ah"][:5]), found.time_s / 86_400
        lost = 1 - median_filter(truth["capacity_ah"], 9, mode="nearest") / new_ah
        estimated = 1 - found.capacity_ah[:, 0] / new_ah
        for level in LEVELS:
            reached = np.append(truth["time_s"][lost >= level] / 86_400, np.inf)[0]
            ranges = [
                day[n] + np.array(reach)
                for n in range(len(day))
                if (reach := days_to_reach(level, day[: n + 1], estimated[: n + 1]))
            ]
            judged = [each for each in ranges if min(reached, each[1]) <= day[-1]]
            held, late = sum(a <= reached <= b for a, b in judged), sum(reached < a for a, _ in judged)
            print(
                f"{name:15} {level:.0%} lost on day {reached:4.0f}: {len(ranges):3} forecasts, "
                f"{len(judged):3} judged, {held:3} hold, {late:3} too late"
            )


if __name__ == "__main__":
    main()
