"""How a resistance follows temperature. Kernels import these from `compiled`."""

from typing import Any

import numpy as np

from packwatch.common.arrays import Floats

REFERENCE_C = 25.0
ZERO_C_IN_K = 273.15


def coldness(temperature_c: Floats | float) -> Any:
    """1 / T - 1 / T_ref in 1/K, which an activation temperature multiplies in the Arrhenius law."""
    return 1 / (temperature_c + ZERO_C_IN_K) - 1 / (REFERENCE_C + ZERO_C_IN_K)


def arrhenius_factor(activation_k: Floats | float, temperature_c: Floats | float) -> Any:
    """A resistance at this temperature, over that at `REFERENCE_C`. The arguments broadcast."""
    return np.exp(activation_k * coldness(temperature_c))
