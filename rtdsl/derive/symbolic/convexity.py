"""What the convex subproblem keeps exactly, found by walking the model as the compiler does."""

from typing import Literal

import casadi as ca
import sympy as sp

from rtdsl.compile import Problem
from rtdsl.compile.lifting import Lifting
from rtdsl.compile.lowering import Atom, Environment, Lowering
from rtdsl.compile.program import column, depends
from rtdsl.derive.symbolic.translate import Translator
from rtdsl.language.expr import Expr, Statistic
from rtdsl.language.model import Constraint

Treatment = Literal["affine", "convex", "relaxed", "linearised"]


class _Recorder(Lifting):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.world, problem.planned.controls)
        self.atoms: list[Atom] = []

    def norm(self, atom: Atom) -> ca.SX | None:
        slack = super().norm(atom)
        if slack is not None:
            self.atoms.append(atom)
        return slack


class Convexity:
    """``cones`` has each vector whose norm becomes a slack, and whether the solver could gain by leaving it loose.

    ``statistics`` has those of the objective, each with its pessimistic side: 1 for the upper tail, -1 for the lower.
    """

    def __init__(self, translator: Translator, problem: Problem) -> None:
        self._translator, self._problem = translator, problem
        self.cones: dict[sp.Expr, bool] = {}
        self.statistics: dict[tuple[Statistic, int], None] = {}
        model, planned = problem.model, problem.planned
        for phase, equations in zip(model.timeline.phases, model.dynamics, strict=True):
            self._lift([(x.value, 0) for x in equations], planned.place(phase.segments[0], on_segment=True))
        for node, jump in model.jumps.items():
            self._lift([(x.value, 0) for x in jump.equations], planned.place(node))
        self.treatments = {constraint: self._treatment(constraint) for constraint in model.constraints}
        if goal := model.objective:
            self._lift([(goal.value, -1 if goal.maximize else 1)], planned.nowhere())

    def _treatment(self, constraint: Constraint) -> Treatment:
        place = self._problem.planned.places(constraint.sites)[0]
        inequalities = [c for c in constraint.comparisons if c.relation != "=="]
        values, recorder = self._lift([side for c in inequalities for side in ((c.left, 1), (c.right, -1))], place)
        plain = Lowering(self._problem.world, None, self._problem.planned)
        equalities = [c for c in constraint.comparisons if c.relation == "=="]
        values += [plain.column(side, place) for c in equalities for side in (c.left, c.right)]
        point = column([self._problem.planned.point, *(slack.symbol for slack in recorder.slacks)])
        if depends(column([*values, *(slack.argument for slack in recorder.slacks)]), point, order=2).any():
            return "linearised"
        if any(atom.sign <= 0 for atom in recorder.atoms):
            return "relaxed"
        return "convex" if recorder.slacks else "affine"

    def _lift(self, signed: list[tuple[Expr, int]], place: Environment) -> tuple[list[ca.SX], _Recorder]:
        recorder, planned = _Recorder(self._problem), self._problem.planned
        lower, goal = Lowering(self._problem.world, recorder, planned), self._problem.model.objective

        def statistic(node: Statistic, where: Environment, sign: int) -> ca.SX:
            self.statistics[node, sign or (-1 if goal and goal.maximize else 1)] = None
            return ca.SX.sym("spread") + (0 if node.kind == "std" else lower(node.body, where, sign))

        planned.statistics = statistic
        values = [lower.column(expr, place, sign) for expr, sign in signed]
        for atom in recorder.atoms:
            vector = self._translator.normed(atom.parts, atom.element)
            self.cones[vector] = self.cones.get(vector, False) or atom.sign <= 0
        return values, recorder
