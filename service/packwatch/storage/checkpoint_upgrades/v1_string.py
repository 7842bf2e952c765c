"""Version 1 to 2: the filter for the typical cell of `shared-gain`."""

import numpy as np

from packwatch.common.arrays import Saved

_STATES = (
    "soc",
    "current_offset_c",
    "inverse_capacity_ratio",
    *(f"r{k}_ratio" for k in range(4)),
    *(f"u{k}_v" for k in range(1, 4)),
    "hysteresis",
    "fine_error_sigmas",
    "load_error_sigmas",
    "hysteresis_error_share",
    *(f"curve_error_{k}_of_9_sigmas" for k in range(10)),
)
_FIELDS = {
    "is_started": "started",
    "current_a": "current_a",
    "branch_current_a": "branch_a",
    "temperature_c": "temperature_c",
    "watched_s": "age_s",
    "first_rest_s": "first_rest_s",
    "net_soc": "net",
    "gross_soc": "gross",
    "innovation_ratio": "surprise",
    "offset_measurements": "zeroed",
    "no_current_share": "unseen",
    "uncorrected_s": "window_s",
    "uncorrected_gross_soc": "throughput",
    "uncorrected_no_current_s": "blind_s",
}
_TERMS: dict[str, int | slice] = {
    "uncorrected_net_soc": 1,
    "uncorrected_counted_h": 2,
    "uncorrected_drive_a": slice(3, 7),
    "uncorrected_branch_decay": slice(7, 10),
    "uncorrected_hysteresis_decay": 10,
    "uncorrected_hysteresis": 11,
}


def upgrade(old: Saved) -> Saved:
    count = int(old["string_count"][0])
    new = {
        "states": np.array(_STATES),
        "weight": old["string_weight"][0, :count],
        "mean": old["string_mean"][0, :count],
        "covariance": old["string_covariance"][0, :count],
        **{name: old[f"string_{field}"][0] for name, field in _FIELDS.items()},
        **{name: old["string_terms"][0, place] for name, place in _TERMS.items()},
    }
    return {f"string/{name}": values for name, values in new.items()}
