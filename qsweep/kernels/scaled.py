"""Non-negative numbers of unlimited range: a float64 mantissa times a power of two.

Normalising constants span tens of thousands of orders of magnitude. Logarithms would hold them,
but a logarithm near 1e5 keeps only 11 digits. Scaling by powers of two is exact and keeps all 16.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_BIAS = 1023
_FRACTION_BITS = 52
_NOTHING = -(2**60)
# A zero that may have a derivative gets a low but finite exponent, so that the derivative survives.
_ZERO_EXPONENT = -500


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scaled:
    mantissa: Array
    exponent: Array

    @staticmethod
    def of(value: Array) -> "Scaled":
        exponent = jnp.where(value == 0, _ZERO_EXPONENT, exponent_of(value))
        return Scaled(value * power_of_two(-exponent), exponent)

    @staticmethod
    def zeros(shape: tuple[int, ...]) -> "Scaled":
        return Scaled(jnp.zeros(shape), jnp.full(shape, _NOTHING, jnp.int64))

    def map(self, rearrange: Callable[..., Array], *others: "Scaled") -> "Scaled":
        """Index, reshape or update the mantissa and the exponent alike."""
        return jax.tree.map(rearrange, self, *others)

    def __getitem__(self, index: Any) -> "Scaled":
        return self.map(lambda part: part[index])

    def __mul__(self, other: "Scaled") -> "Scaled":
        """The product, left for `add` to normalise."""
        return Scaled(self.mantissa * other.mantissa, self.exponent + other.exponent)

    def __truediv__(self, other: "Scaled") -> Array:
        """The quotient as an ordinary float."""
        return self.mantissa / other.mantissa * power_of_two(self.exponent - other.exponent)


def add(terms: Sequence[Scaled]) -> Scaled:
    """The sum, with its mantissa back in [1, 2)."""
    top = functools.reduce(jnp.maximum, [term.exponent for term in terms])
    first, *rest = (term.mantissa * power_of_two(term.exponent - top) for term in terms)
    mantissa = sum(rest, first)
    carry = jnp.where(mantissa == 0, 0, exponent_of(mantissa))
    return Scaled(mantissa * power_of_two(-carry), top + carry)


def exponent_of(value: Array) -> Array:
    bits = lax.bitcast_convert_type(lax.stop_gradient(value), jnp.int64)
    return ((bits >> _FRACTION_BITS) & 0x7FF) - _BIAS


def power_of_two(exponent: Array) -> Array:
    """0 below the range of a float64 and infinite above it."""
    biased = jnp.clip(exponent + _BIAS, 0, 2 * _BIAS + 1)
    return lax.bitcast_convert_type(biased << _FRACTION_BITS, jnp.float64)
