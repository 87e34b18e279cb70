"""Recognises affine and quadratic expressions.

CasADi's own tests differentiate, so they take abs for a quadratic and a step for a line.
"""

import math
from collections.abc import Collection

import casadi as ca


def degree_of(function: ca.Function, *, decided: Collection[int]) -> float:
    """Return the degree of the results in the arguments numbered ``decided``, or infinity."""
    work: dict[int, float] = {}
    highest = 0.0
    for index in range(function.n_instructions()):
        operation, operands = function.instruction_id(index), function.instruction_input(index)
        if operation == ca.OP_OUTPUT:
            highest = max(highest, work[operands[0]])
            continue
        if operation == ca.OP_INPUT:
            degree = float(operands[0] in decided)
        else:
            degree = _combined(operation, [work[each] for each in operands])
        work |= dict.fromkeys(function.instruction_output(index), degree)
    return highest


def _combined(operation: int, degrees: list[float]) -> float:
    if not any(degrees):
        return 0
    if operation in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE):
        return max(degrees)
    if operation == ca.OP_MUL:
        return sum(degrees)
    if operation == ca.OP_SQ:
        return 2 * degrees[0]
    if operation == ca.OP_DIV and not degrees[1]:
        return degrees[0]
    return math.inf
