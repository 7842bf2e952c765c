"""The cell's laws, made callable from kernels. They stand apart so that loading a model needs no numba."""

from packwatch.cell import arrhenius
from packwatch.common.jit import inline

coldness = inline(arrhenius.coldness)
arrhenius_factor = inline(arrhenius.arrhenius_factor)
