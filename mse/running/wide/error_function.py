"""The inverse error function, which makes normal draws, in vector instructions throughout.

XLA's own stops at every number to call the C library's logarithm. This one has the same
polynomials (Giles 2011, "Approximating the erfinv function"), so draws differ only by rounding.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

# Highest power first. With w = -log(1 - x^2), they serve w below 6.25, below 16, and the rest.
CENTRE = (
    *(-3.64441206401782e-21, -1.6850591381820166e-19, 1.28584807152564e-18),
    *(1.1157877678025181e-17, -1.333171662854621e-16, 2.0972767875968562e-17),
    *(6.637638134358324e-15, -4.054566272975207e-14, -8.151934197605472e-14),
    *(2.6335093153082323e-12, -1.2975133253453532e-11, -5.415412054294628e-11),
    *(1.0512122733215323e-09, -4.112633980346984e-09, -2.9070369957882005e-08),
    *(4.2347877827932404e-07, -1.3654692000834679e-06, -1.3882523362786469e-05),
    *(0.00018673420803405714, -0.000740702534166267, -0.006033670871430149),
    *(0.24015818242558962, 1.6536545626831027),
)
TAIL = (
    *(2.2137376921775787e-09, 9.075656193888539e-08, -2.7517406297064545e-07),
    *(1.8239629214389228e-08, 1.5027403968909828e-06, -4.013867526981546e-06),
    *(2.9234449089955446e-06, 1.2475304481671779e-05, -4.7318229009055734e-05),
    *(6.828485145957318e-05, 2.4031110387097894e-05, -0.0003550375203628475),
    *(0.0009532893797373805, -0.0016882755560235047, 0.002491442096107851),
    *(-0.003751208507569241, 0.005370914553590064, 1.0052589676941592),
    *(3.0838856104922208,),
)
FAR_TAIL = (
    *(-2.7109920616438573e-11, -2.555641816996525e-10, 1.5076572693500548e-09),
    *(-3.789465440126737e-09, 7.61570120807834e-09, -1.496002662714924e-08),
    *(2.914795345090108e-08, -6.771199775845234e-08, 2.2900482228026655e-07),
    *(-9.9298272942317e-07, 4.526062597223154e-06, -1.968177810553167e-05),
    *(7.599527703001776e-05, -0.00021503011930044477, -0.00013871931833623122),
    *(1.0103004648645344, 4.849906401408584),
)
ATANH_SERIES = tuple(1 / power for power in range(21, 0, -2))  # enough for arguments up to 0.172
MANTISSA_BITS = 52


@jax.jit
def erf_inv(x: Array) -> Array:
    """Of float64 values."""
    w = -_log(1 - x * x)
    root = lax.sqrt(w)
    tail = lax.select(w < 16, _polynomial(TAIL, root - 3.25), _polynomial(FAR_TAIL, root - 5))
    factor = lax.select(w < 6.25, _polynomial(CENTRE, w - 3.125), tail)
    return x * jnp.where(abs(x) < 1, factor, jnp.where(abs(x) == 1, np.inf, np.nan))


def _log(value: Array) -> Array:
    """Of a positive number, as a power of 2 times a mantissa between 0.71 and 1.41."""
    bits = lax.bitcast_convert_type(value, np.int64)
    power = (bits - np.sqrt(0.5).view(np.int64)) >> MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (power << MANTISSA_BITS), np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    of_power = np.log(2) * power.astype(np.int32).astype(np.float64)  # few CPUs convert 64 bits
    return of_power + 2 * ratio * _polynomial(ATANH_SERIES, ratio * ratio)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total
