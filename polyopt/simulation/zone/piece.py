"""A DAE over one piece, in which its inputs are linear: the compiled integrator, and what to try if it fails."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from polyopt.arrays import Floats, Mask
from polyopt.process.symbols import BoundFunction, Formula, jacobian
from polyopt.runtime.deadline import stop_if_late
from polyopt.solvers.newton import Bounds
from polyopt.solvers.stagewise import BORDER, banded_order

# A piece is mapped to [0, SPAN], as CasADi takes times within 1e-9 of each other for the same.
SPAN = 2.0**40
# Where an equation holds the position itself, no step is longer than this share of a piece.
LONGEST_STEP = 1 / 500
FEWEST_STEPS = 128  # over a whole run, or a steady drift could carry a state across a brief event
CREEPING_STEP = 1e-30
ABSOLUTE = 1e-2  # the absolute tolerance of a scaled variable, over the relative one


@dataclass(frozen=True)
class Piece:
    """`first` and `change` are of the arguments that follow the variables."""

    start: float
    end: float
    first: Floats
    change: Floats

    def others(self, position: float | Floats) -> Floats:
        return self.first + np.multiply.outer((position - self.start) / (self.end - self.start), self.change)

    def part(self, start: float, end: float, more: Floats) -> Piece:
        """With `more` arguments, which stay constant."""
        first, share = self.others(start), (end - start) / (self.end - self.start)
        return Piece(start, end, np.append(first, more), np.append(share * self.change, np.zeros(len(more))))


@lru_cache(maxsize=64)
def piece_equations(rates: Formula, states: int, alarm: Formula | None = None) -> dict[str, ca.SX]:
    """The DAE over a piece mapped to [0, SPAN], with scaled variables and inputs that are linear in it.

    A guided state ignores its equation and follows a given slope. The equations see no state below its floor,
    and see an algebraic variable mirrored at its bounds, so that each root stands for one inside them. An `alarm`
    is summed over the steps.
    """
    count, others = rates.size, rates.arity - rates.size
    s, x, z = ca.SX.sym("s"), ca.SX.sym("x", states), ca.SX.sym("z", count - states)
    sizes = {
        "length": 1,
        "scale": count,
        "first": others,
        "change": others,
        "guided": states,
        "slope": states,
        "lower": count - states,
        "upper": count - states,
        "floor": states,
    }
    p = {name: ca.SX.sym(name, size) for name, size in sizes.items()}
    mirrored = ca.if_else(z < p["lower"], 2 * p["lower"] - z, ca.if_else(z > p["upper"], 2 * p["upper"] - z, z))
    variables = ca.vertcat(ca.fmax(x, p["floor"]), mirrored) * p["scale"]
    arguments = ca.vertcat(variables, p["first"] + s / SPAN * p["change"])
    both = rates.function(arguments)
    slopes = ca.if_else(p["guided"], p["slope"], both[:states, 0]) * (p["length"] / SPAN) / p["scale"][:states, 0]
    equations = {"t": s, "x": x, "z": z, "p": ca.vertcat(*p.values()), "ode": slopes, "alg": both[states:, 0]}
    return equations | ({"quad": alarm.function(arguments) / SPAN} if alarm else {})


@lru_cache(maxsize=64)
def steps_for_pulses(rates: Formula) -> int:
    """The fewest steps over a piece. Equations that hold the position itself may hide a brief pulse."""
    return round(1 / LONGEST_STEP) if rates.size in rates.function.jac_sparsity(0, 0).get_col() else 1


@lru_cache(maxsize=256)
def piece_integrator(
    rates: Formula,
    states: int,
    grid: tuple[float, ...],
    tolerance: float,
    creeping: bool = False,
    hurried: bool = False,
    fewest_steps: int | None = None,
    alarm: Formula | None = None,
) -> ca.Function:
    """From scaled states, a guess of the scaled algebraic variables and `piece_parameters`, to both on the grid."""
    options: dict[str, Any] = {
        "reltol": tolerance,
        "abstol": tolerance * ABSOLUTE,
        "max_num_steps": 2_000 if hurried else 50_000,
        # By default any pivot under 1e-12 counts as singular, whatever the equation's size.
        "linear_solver_options": {"eps": 1e-100},
        "show_eval_warnings": False,
        "disable_internal_warnings": True,
    }
    fewest_steps = fewest_steps or steps_for_pulses(rates)
    if fewest_steps > 1:
        options["max_step_size"] = SPAN / fewest_steps
    if creeping:
        options |= {"step0": SPAN * CREEPING_STEP, "calc_ic": False}
        # At such steps the states' rows dwarf the algebraic ones, which a QR loses and an LU does not.
        options |= {"linear_solver": "csparse", "linear_solver_options": {}}
    equations, order = piece_equations(rates, states, alarm), _bordered_order(rates, states)
    if order:  # a QR would fill in from the border
        options |= {"linear_solver": "csparse", "linear_solver_options": {}}
        equations = equations | {name: equations[name][order] for name in ("x", "ode")}
    solver = "idas" if rates.size > states else "cvodes"
    derived = options["cache"] = _derived(rates, states, alarm)
    if order and not derived:
        derived["jacF"] = _jacobian_function(equations)
    integrator = ca.integrator("zone", solver, equations, 0.0, [SPAN * share for share in grid], options)
    derived |= {name: integrator.get_function(name) for name in integrator.get_function() if name == "jacF"}
    x0, z0, p = symbols = [ca.MX.sym(name, integrator.sparsity_in(name)) for name in ("x0", "z0", "p")]
    result = integrator(x0=x0[order] if order else x0, z0=z0, p=p)
    ends = result["xf"][np.argsort(order).tolist(), :] if order else result["xf"]
    return ca.Function("zone", symbols, [ca.vertcat(ends, result["zf"], *([result["qf"]] if alarm else []))])


@lru_cache(maxsize=64)
def _derived(rates: Formula, states: int, alarm: Formula | None) -> dict[str, ca.Function]:
    """What the integrators of one DAE share. The Jacobian takes most of the time to make one."""
    return {}


def _jacobian_function(equations: dict[str, ca.SX]) -> ca.Function:
    """As CasADi would make it, which with a border takes a sweep for each state."""
    states = equations["x"].numel()
    whole = jacobian(ca.vertcat(equations["ode"], equations["alg"]), ca.vertcat(equations["x"], equations["z"]))
    x, z = slice(0, states), slice(states, whole.size1())
    blocks = {"jac_ode_x": whole[x, x], "jac_alg_x": whole[z, x], "jac_ode_z": whole[x, z], "jac_alg_z": whole[z, z]}
    arguments = {name: equations[name] for name in "txzp"} | {"u": ca.SX(0, 1)}
    return ca.Function("jacF", arguments | blocks, list(arguments), list(blocks))


@lru_cache(maxsize=64)
def _bordered_order(rates: Formula, states: int) -> list[int]:
    """The states with those last that are coupled to a great many others; empty if there are none."""
    if states <= BORDER:
        return []
    rows, columns = rates.function.jac_sparsity(0, 0).get_triplet()
    pattern = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (rates.size, rates.arity))
    order, is_border = banded_order(pattern[:states, :states])
    return order.tolist() if is_border.any() else []


@lru_cache(maxsize=256)
def bound_integrator(
    rates: Formula,
    states: int,
    grid: tuple[float, ...],
    tolerance: float,
    creeping: bool,
    hurried: bool,
    fewest_steps: int,
    alarm: Formula | None = None,
) -> BoundFunction:
    return BoundFunction(piece_integrator(rates, states, grid, tolerance, creeping, hurried, fewest_steps, alarm))


def piece_parameters(
    length: float | Floats, scale: Floats, first: Floats, change: Floats, states: int, guidance: Floats | None = None
) -> Floats:
    """For one piece, or with a row for each of several. `guidance` holds which states are guided, and their slopes."""
    guidance = np.zeros((2, states)) if guidance is None else guidance
    unbounded = np.repeat([-np.inf, np.inf, -np.inf], [len(scale) - states, len(scale) - states, states])
    if isinstance(length, np.ndarray):
        scale, unbounded = (np.tile(part, (len(length), 1)) for part in (scale, unbounded))
    return np.concatenate([np.asarray(length)[..., None], scale, first, change, *guidance, unbounded], axis=-1)


def outside(algebraics: Floats, bounds: Bounds, scale: Floats, tolerance: float) -> Mask:
    """Which values of the algebraic variables lie beyond their bounds by more than the integration's error."""
    slack = 1e3 * tolerance * np.maximum(scale, np.abs(algebraics).max(axis=0))
    return (algebraics < bounds[0] - slack) | (algebraics > bounds[1] + slack)


def with_fallbacks(
    attempt: Callable[[Floats, bool], Floats | None],
    parameters: Floats,
    states: Floats,
    scale: Floats,
    bounds: Bounds,
    tolerance: float,
) -> Floats | None:
    """Integrate a piece from `states`, and try again in ways that suit the usual causes of failure.

    `attempt` takes `piece_parameters` and whether to creep at first. It returns rows that begin with the states and
    the algebraic variables. A result that leaves the latter's `bounds` has followed a wrong root, and so has failed.
    """
    count, (lower, upper) = len(states), bounds
    algebraic = slice(count, len(scale))

    def strays(values: Floats) -> bool:
        return bool(outside(values[:, algebraic], bounds, scale[algebraic], tolerance).any())

    def within_bounds(parameters: Floats) -> Floats | None:
        stop_if_late()
        values = attempt(parameters, False)
        if not len(lower) or (values is not None and not strays(values)):
            return values
        # From a double root one rises like the root of time: quasi-steady radicals, when initiator first arrives.
        mirrored = parameters.copy()
        mirrored[-count - 2 * len(lower) : -count] = (np.array(bounds) / scale[algebraic]).ravel()
        if (values := attempt(mirrored, True)) is None:
            return None
        found = values[:, algebraic]
        found += 2 * ((lower - found).clip(min=0.0) - (found - upper).clip(min=0.0))
        return None if strays(values) else values

    values, positive = within_bounds(parameters), states > 0
    if values is not None or not positive.any():
        return values
    # Rounding takes a used-up species just below zero, where a root of it is NaN.
    floored = parameters.copy()
    floored[-count:][positive] = 1e-40
    values = within_bounds(floored)
    if values is None or (values[:, :count] / scale[:count])[:, positive].min() < -1e3 * tolerance:
        return None
    species = values[:, :count]
    species[:, positive] = species[:, positive].clip(min=0.0)
    return values
