"""The gradient and the Laplacian of a program, as further instructions.

The Laplacian is a forward Laplacian (Li et al., arXiv 2307.08214): the tangents of all directions go through the
program together. Each curved instruction adds Σ_directions (second derivative)(tangent, tangent) to the Laplacian of
its result. The adjoint, which the gradient needs anyway, says what that adds to the Laplacian of log ψ. So no tangent
has to go beyond the last curved instruction.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable

import numpy as np

from torchrotor.derivatives.tracing.program import ONE, ZERO, Entries, Ids, Instruction, Program, Weights, joined
from torchrotor.derivatives.tracing.sums import Term, add_up, total_of


def following(program: Program, inputs: Iterable[Instruction]) -> set[Instruction]:
    """The inputs, and the instructions that have a derivative by them."""
    found = set(inputs)
    for instruction in program.instructions:
        if any(_operands_among(program, instruction, found)):
            found.add(instruction)
    return found


def adjoints(
    program: Program, output: Ids, wanted: set[Instruction], held_back: Collection[Instruction] = ()
) -> dict[Instruction, Ids]:
    """∂ output / ∂ result for the wanted instructions. Those held back pass none on to their first operand."""
    terms: dict[Instruction, list[Term]] = defaultdict(list)

    def send(operand: Ids, ids: Ids, factors: Weights) -> None:
        for owner, at in program.by_owner(operand):
            if owner in wanted:
                share = factors[at] if isinstance(factors, np.ndarray) else factors
                terms[owner].append((ids.ravel()[at], operand.ravel()[at] - owner.first, share))

    send(output, np.full_like(output, ONE), 1.0)
    found = {}
    for instruction in program.instructions[::-1]:
        if instruction in terms:
            found[instruction] = adjoint = add_up(program, terms.pop(instruction), instruction.size)
            for index, reached in enumerate(_operands_among(program, instruction, wanted)):
                if reached and (index or instruction not in held_back) and (rule := instruction.rule):
                    send(rule.operands[index], *rule.pull(program, index, adjoint))
    return found


def second_derivative(program: Program, x: Instruction, seeds: Entries, adjoint_of: dict[Instruction, Ids]) -> Ids:
    """Σ_directions tᵀ (∇² output) t, for the tangents t of x that `seeds` holds."""
    moving = [instruction for instruction in program.instructions if instruction in adjoint_of and instruction.rule]
    curved = {i for i in moving if i.rule and i.rule.is_curved(_operands_among(program, i, adjoint_of))}
    needed: set[Instruction] = set()
    for instruction in moving[::-1]:
        if instruction.rule and (instruction in curved or instruction in needed):
            needed.update(owner for operand in instruction.rule.operands for owner in program.owners(operand))
    tangents, terms = _Tangents(program, int(seeds.direction.max(initial=0)) + 1), []
    tangents.keep(x, [(seeds, 1.0)])
    for instruction in moving:
        if (rule := instruction.rule) and (instruction in curved or instruction in needed):
            operands = [tangents.of(operand) for operand in rule.operands]
            if not any(len(entries.ids) for entries in operands):
                continue
            if instruction in curved:
                parts = rule.curvature(program, adjoint_of[instruction], operands)
                terms += [total_of(program, products) for products in parts]
            if instruction in needed:
                tangents.keep(instruction, list(rule.push(program, operands)))
    return add_up(program, terms, 1)


def _operands_among(program: Program, instruction: Instruction, among: Collection[Instruction]) -> list[bool]:
    operands = instruction.rule.operands if instruction.rule else ()
    return [any(owner in among for owner in program.owners(operand)) for operand in operands]


class _Tangents:
    """Those of each instruction's result, sorted by their place."""

    def __init__(self, program: Program, directions: int) -> None:
        self.program, self.directions = program, directions
        self.known: dict[Instruction, tuple[Ids, Ids, Ids]] = {}

    def keep(self, instruction: Instruction, terms: list[tuple[Entries, Weights]]) -> None:
        entries = joined([part for part, _ in terms])
        factors = np.concatenate([np.zeros(0), *(np.broadcast_to(factor, part.ids.shape) for part, factor in terms)])
        keys, slots = np.unique(entries.place * self.directions + entries.direction, return_inverse=True)
        ids = add_up(self.program, [(entries.ids, slots, factors)], len(keys))
        place, direction = np.divmod(keys[ids != ZERO], self.directions)
        self.known[instruction] = place.searchsorted(np.arange(instruction.size + 1)), direction, ids[ids != ZERO]

    def of(self, operand: Ids) -> Entries:
        parts = []
        for owner, places in self.program.by_owner(operand):
            if owner in self.known:
                (starts, direction, ids), rows = self.known[owner], operand.ravel()[places] - owner.first
                counts = starts[rows + 1] - starts[rows]
                at = np.arange(counts.sum()) + (starts[rows] - counts.cumsum() + counts).repeat(counts)
                parts.append(Entries(places.repeat(counts), direction[at], ids[at]))
        return joined(parts)
