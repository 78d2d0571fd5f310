"""The layout of a mixed or a complex unknown among the real components of one vector.

A *field* is one part of a mixed space, such as a velocity. The user's *entries* are the fields'
scalars in UFL's order. A real entry takes one *component*, and a complex one takes two: its real
part, and then its imaginary part.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from math import prod
from numbers import Integral
from typing import Any, NamedTuple, Self

import basix
import basix.ufl
import numpy as np
import ufl

from hybridfe.runtime.errors import InputError


class Subspace(NamedTuple):
    """The user's Lagrange space of one field."""

    shape: tuple[int, ...]
    degree: int
    is_discontinuous: bool = False


@dataclass(frozen=True)
class Layout:
    """The fields of an unknown, and whether they are complex."""

    fields: tuple[Subspace, ...]
    is_complex: bool

    @property
    def is_mixed(self) -> bool:
        return len(self.fields) > 1

    @property
    def is_plain(self) -> bool:
        """Whether the unknown is one real field, whose entries are its components."""
        return not (self.is_mixed or self.is_complex)

    @property
    def per_entry(self) -> int:
        """The number of components that each entry takes."""
        return 1 + self.is_complex

    @cached_property
    def entries(self) -> list[range]:
        """The entries of each field."""
        ends = accumulate((prod(each.shape) for each in self.fields), initial=0)
        return [range(*pair) for pair in pairwise(ends)]

    @cached_property
    def slices(self) -> list[slice]:
        """The components of each field."""
        return [
            slice(self.per_entry * own.start, self.per_entry * own.stop) for own in self.entries
        ]

    @cached_property
    def field_numbers(self) -> np.ndarray:
        """The field of each component."""
        counts = [own.stop - own.start for own in self.slices]
        return np.arange(len(counts)).repeat(counts)

    @property
    def components(self) -> int:
        return int(self.slices[-1].stop)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the user's unknown."""
        return (self.entries[-1].stop,) if self.is_mixed else self.fields[0].shape

    def checked_field(self, field: Any) -> int:
        """Return a user's number of a field, and refuse one that does not exist."""
        if not (isinstance(field, Integral) and field in range(len(self.fields))):
            raise InputError(
                f"there is no field {field!r}: the unknown has {len(self.fields)}, counted from 0"
            )
        return int(field)

    def chosen(self, field: Any, component: Any) -> tuple[list[int], tuple[int, ...]]:
        """Return the components that a user's `field` and `component` name, and their shape."""
        entries, shape = range(self.entries[-1].stop), self.shape
        if field is not None:
            entries, shape = self.entries[self.checked_field(field)], self.fields[field].shape
        if component is not None:
            if not (isinstance(component, Integral) and component in range(len(entries))):
                owner = "the unknown" if field is None else f"field {field}"
                raise InputError(f"component {component}: {owner} has {len(entries)} of them")
            entries, shape = entries[int(component) :][:1], ()
        return list(range(self.per_entry * entries.start, self.per_entry * entries.stop)), shape

    def first_vector(self, dim: int) -> int:
        """Return the number of the first field that is a vector in space, or else 0."""
        return next((n for n, each in enumerate(self.fields) if each.shape == (dim,)), 0)

    def of_field(self, field: int) -> Self:
        """Return the layout of one field alone."""
        return replace(self, fields=(self.fields[field],))

    def element(self, cell: basix.CellType) -> Any:
        """Return the element of the user's unknown."""
        elements = [
            basix.ufl.element("P", cell, degree, shape=shape or None, discontinuous=jumps)
            for shape, degree, jumps in self.fields
        ]
        return basix.ufl.mixed_element(elements) if self.is_mixed else elements[0]

    def joined(self, vector: Any) -> Any:
        """Return the user's unknown in UFL, given the `vector` of its components."""
        parts = list(vector) if vector.ufl_shape else [vector]
        if self.is_complex:
            parts = [real + 1j * imag for real, imag in zip(parts[::2], parts[1::2], strict=True)]
        return self.shaped(parts)

    def components_of(self, whole: Any) -> Any:
        """Return the UFL vector of the components, given an expression of the user's shape."""
        entries = list(whole) if whole.ufl_shape else [whole]
        if self.is_complex:
            entries = [part(each) for each in entries for part in (ufl.real, ufl.imag)]
        return ufl.as_vector(entries)

    def shaped(self, entries: list[Any]) -> Any:
        """Return a list with each entry as a UFL expression of the user's shape."""
        return ufl.as_vector(entries) if self.shape else entries[0]

    def field_of(self, whole: Any, field: int) -> Any:
        """Return one field of a UFL expression that has the user's shape."""
        if not self.is_mixed:
            return whole
        own = [whole[entry] for entry in self.entries[field]]
        return ufl.as_vector(own) if self.fields[field].shape else own[0]

    def operator(self, tangent: Any) -> Any:
        """Return a dense tangent between entries, given the real one between their components.

        The real equation of (a + ib)(x + iy) has the coefficients a and −b. A tangent that is not
        linear over the complex numbers, as with |u|, is thus read from that equation alone.
        """
        if not self.is_complex:
            return tangent
        return tangent[:, :, :, ::2, ::2] - 1j * tangent[:, :, :, ::2, 1::2]

    def values(self, components: np.ndarray) -> np.ndarray:
        """Return the user's entries, given an array whose last axis holds the components."""
        return as_complex(components) if self.is_complex else components


def plain_layout(shape: tuple[int, ...], degree: int) -> Layout:
    """Return the layout of one real field."""
    return Layout((Subspace(shape, degree),), is_complex=False)


def as_complex(pairs: np.ndarray) -> np.ndarray:
    """Return the complex numbers whose real and imaginary parts alternate along the last axis."""
    return np.ascontiguousarray(pairs, dtype=float).view(complex)


def as_pairs(numbers: Any) -> np.ndarray:
    """Return the real and the imaginary part of some numbers in turn, along the last axis."""
    return np.ascontiguousarray(numbers, dtype=complex).view(float)
