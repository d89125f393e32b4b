"""A decentralised H2 control problem, and its validation."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from solver.conic.program import (
    Array,
    Indices,
)


class H2Problem:
    """dx/dt = A x + B u + disturbance w, with the cost on z = output x + feedthrough u.

    Args:
        vertices: Pairs (A, B), shaped (states, states) and (states, inputs). The plant may be any
            mixture of them.
        disturbance: How the disturbances w drive the states, shaped (states, disturbances).
        output: The weights on the states, shaped (outputs, states).
        feedthrough: The weights on the inputs, shaped (outputs, inputs).
        state_groups: The indices of each group's states. States in no group are not fed back.
        input_groups: The indices of each group's inputs, which use only that group's states. A
            group may have none, and each input is in exactly one.
    """

    def __init__(
        self,
        vertices: Sequence[tuple[ArrayLike, ArrayLike]],
        disturbance: ArrayLike,
        output: ArrayLike,
        feedthrough: ArrayLike,
        state_groups: Sequence[Sequence[int]],
        input_groups: Sequence[Sequence[int]],
    ) -> None:
        if not len(vertices):
            raise ValueError("vertices is empty; give at least one pair (A, B)")
        states, inputs = _validate_matrix("B of vertex 0", vertices[0][1]).shape
        self.vertices = tuple(
            (
                _validate_matrix(f"A of vertex {number}", dynamics, states, states),
                _validate_matrix(f"B of vertex {number}", actuation, states, inputs),
            )
            for number, (dynamics, actuation) in enumerate(vertices)
        )
        self.disturbance = _validate_matrix("disturbance", disturbance, rows=states)
        self.output = _validate_matrix("output", output, columns=states)
        self.feedthrough = _validate_matrix("feedthrough", feedthrough, len(self.output), inputs)
        self.state_groups = _validate_groups("state_groups", state_groups, states)
        self.input_groups = _validate_groups("input_groups", input_groups, inputs)
        self._validate_structure()

    @property
    def groups(self) -> list[tuple[Indices, Indices]]:
        """Each group's states and inputs. The states in no group make one more."""
        groups = list(zip(self.state_groups, self.input_groups, strict=True))
        rest = np.setdiff1d(np.arange(len(self.disturbance)), np.concatenate(self.state_groups))
        return [*groups, (rest, rest[:0])] if rest.size else groups

    def _validate_structure(self) -> None:
        if len(self.state_groups) != len(self.input_groups):
            raise ValueError("state_groups and input_groups must have the same number of groups")
        if not all(map(len, self.state_groups)):
            raise ValueError("a group has no states; give each group at least one")
        if sum(map(len, self.input_groups)) < self.feedthrough.shape[1]:
            raise ValueError("an input is in no group; list each input once in input_groups")
        if not self.disturbance.any():
            raise ValueError("disturbance is zero, so every gain costs nothing; excite some state")
        sizes = np.linalg.norm(self.feedthrough, axis=0)
        if not sizes.all() or np.linalg.matrix_rank(self.feedthrough / sizes) < len(sizes):
            raise ValueError(
                "feedthrough leaves some input free of cost, so its gain has no limit; "
                "give each input a row of its own with a positive weight"
            )


def _validate_matrix(name: str, value: ArrayLike, rows: int = 0, columns: int = 0) -> Array:
    matrix = np.array(value, dtype=float)
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(f"{name} must be a matrix with entries, not of shape {matrix.shape}")
    expected_shape = (rows or matrix.shape[0], columns or matrix.shape[1])
    if matrix.shape != expected_shape:
        raise ValueError(f"{name} must have the shape {expected_shape}, not {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} must be finite; remove NaN and infinity")
    return matrix


def _validate_groups(name: str, groups: Sequence[Sequence[int]], count: int) -> tuple[Indices, ...]:
    listed = [index for group in groups for index in group]
    if len(set(listed)) < len(listed) or not set(listed) <= set(range(count)):
        raise ValueError(f"{name} must hold indices from 0 to {count - 1}, none of them twice")
    return tuple(np.array(group, dtype=np.intp) for group in groups)
