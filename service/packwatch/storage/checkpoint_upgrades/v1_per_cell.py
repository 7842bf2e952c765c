"""Version 1 to 2: the estimators with a filter for each cell. Version 1 kept the cells in blocks of 64."""

import numpy as np

from packwatch.common.arrays import Saved

_EVERY_METHOD = {
    "soc": "soc",
    "soc_variance": "soc_var",
    "unread_s": "age_s",
    "has_initial_soc": "has_guess",
    "reading_v_variance": "noise_var",
    "model_r0_ohm": "model_r0_ohm",
    "model_r1_ohm": "model_r1_ohm",
    "model_r2_ohm": "model_r2_ohm",
    "model_hysteresis_v": "hysteresis_v",
    "model_error_v": "error_v",
}
_OWN = {
    "dual-ekf": {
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
    },
    "cukf": {
        "hysteresis_weight": "psi",
        "hysteresis_weight_variance": "psi_var",
        "soc_hysteresis_weight_covariance": "cross",
        "arx_coefficients": "theta",
        "arx_coefficients_covariance": "theta_cov",
        "arx_regressors": "phi",
        "held_from_middle_v": "held_v",
    },
    "roukf": {
        "polarisation_v": "up_v",
    },
    "aukf": {
        "polarisation_v": "up_v",
        "polarisation_v_variance": "p22",
        "soc_polarisation_v_covariance": "p12",
        "soc_drift_per_s": "soc_mean",
        "polarisation_drift_v_per_s": "up_mean",
        "reading_bias_v": "voltage_mean",
        "soc_noise_ratio": "soc_scale",
        "polarisation_noise_ratio": "up_scale",
        "reading_noise_ratio": "voltage_scale",
        "noise_memory_s": "remembered_s",
    },
}
_STRING = {
    "time_s": "time_s",
    "no_current_s": "unseen_s",
    "hysteresis": "hysteresis",
    "hysteresis_sigma": "hysteresis_doubt",
    "unsettled_a": "unsettled_a",
    "branch_current_a": "lagged_current_a",
    "rest_s": "rest_s",
    "model_age_s": "refreshed_s",
}


def upgrade(old: Saved, method: str) -> Saved:
    old = dict(old)
    if method == "dual-ekf":  # A block that shared its gain kept these only for its first cell.
        for field in ("r0_p", "last_current_a"):
            old[field] = np.where(old["r0_is_shared"][:, None] > 0, old[field][:, :1], old[field])
    new = {f"string/{name}": old[f"step_{field}"][0] for name, field in _STRING.items()}
    for name, field in (_EVERY_METHOD | _OWN.get(method, {})).items():
        if old[field].ndim == 1:  # One number for a block, and the same in each.
            new[f"string/{name}"] = old[field][0]
        else:
            new[f"cells/{name}"] = np.moveaxis(np.concatenate(old[field], axis=-1), -1, 0)[
                : old["count"].sum()
            ]
    return new
