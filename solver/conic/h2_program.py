"""The semidefinite program of a decentralised H2 control problem.

The semidefinite program's variable W bounds the joint covariance of x and -u. It minimises the cost
of W, subject to [A, -B] W [I, 0]' + its transpose + disturbance disturbance' + slack = 0 at every
vertex, with W and each slack semidefinite, and no covariance between a state and another group.
"""

import numpy as np
from scipy import sparse

from solver.conic.h2_problem import H2Problem
from solver.conic.program import (
    Array,
    Cone,
    ConeProgram,
    Indices,
    get_packed_indices,
    get_packed_positions,
    pack,
    unpack,
)


class H2Program:
    """The `compact` layout has a small cone for each group, and so needs no zeros to be imposed.

    The other has one cone for W and an equation for each zero. Both have the same optimum.
    `row_scales` multiplies each vertex's inequality from both sides, and `margin` makes it strict.
    """

    def __init__(
        self,
        problem: H2Problem,
        *,
        compact: bool = True,
        row_scales: Array | None = None,
        margin: float = 0.0,
    ) -> None:
        self.states, inputs = problem.vertices[0][1].shape
        self.side = self.states + inputs
        members = [
            np.concatenate([own, self.states + group_inputs])
            for own, group_inputs in problem.groups
        ]
        blocks = sorted(members, key=len) if compact else [np.arange(self.side)]
        self.entries = np.concatenate([self._get_block_entries(block) for block in blocks])
        scales = np.diag(np.ones(self.states) if row_scales is None else row_scales)
        lyapunov = sparse.vstack(
            [
                _build_symmetric_product(
                    scales @ np.hstack([dynamics, -actuation]),
                    scales @ np.eye(self.states, self.side),
                )[:, self.entries]
                for dynamics, actuation in problem.vertices
            ]
        )
        zeros = sparse.eye_array(len(self.entries), format="csr")[
            np.array([], dtype=np.intp) if compact else self._find_zero_entries(members)
        ]
        slacks, vertices = lyapunov.shape[0], len(problem.vertices)
        noise = scales @ problem.disturbance
        target = -pack(noise @ noise.T + margin * np.eye(self.states))
        outputs = np.hstack([problem.output, -problem.feedthrough])
        self.program = ConeProgram(
            cost=np.concatenate([pack(outputs.T @ outputs)[self.entries], np.zeros(slacks)]),
            matrix=sparse.block_array([[lyapunov, sparse.eye_array(slacks)], [zeros, None]]),
            target=np.concatenate([np.tile(target, vertices), np.zeros(zeros.shape[0])]),
            cones=[
                Cone("semidefinite", side)
                for side in [*map(len, blocks), *[self.states] * vertices]
            ],
            swept_rows=zeros.shape[0],
        )

    def unpack_covariance(self, solution: Array) -> Array:
        """W, from the program's variables."""
        packed = np.zeros(self.side * (self.side + 1) // 2)
        packed[self.entries] = solution[: len(self.entries)]
        return unpack(packed)

    def _get_block_entries(self, block: Indices) -> Indices:
        rows, columns, _ = get_packed_indices(len(block))
        return get_packed_positions(self.side)[block[rows], block[columns]]

    def _find_zero_entries(self, members: list[Indices]) -> Indices:
        in_a_states_row = np.flatnonzero(get_packed_indices(self.side)[0] < self.states)
        return np.setdiff1d(
            in_a_states_row, np.concatenate(list(map(self._get_block_entries, members)))
        )


def _build_symmetric_product(left: Array, right: Array) -> sparse.csr_array:
    """The matrix that takes pack(W) to pack(left W right' + right W left')."""
    product = sparse.kron(sparse.csr_array(left), sparse.csr_array(right), format="csr")
    return sparse.csr_array(
        2 * _build_packing_matrix(left.shape[0]) @ product @ _build_packing_matrix(left.shape[1]).T
    )


def _build_packing_matrix(side: int) -> sparse.csr_array:
    """The matrix that takes a flattened square matrix to its packed symmetric part."""
    packed = get_packed_positions(side).ravel()
    return sparse.csr_array(
        (1 / get_packed_indices(side)[2][packed], (packed, np.arange(side * side)))
    )
