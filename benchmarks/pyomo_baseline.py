"""The LDPE problem as an expert in pyomo.dae would solve it, with the `ipopt` executable.

It gets what the CasADi baseline gets: the final mesh, the start values, the scales and IPOPT's options. The time to
copy those into the model is not counted.
"""

import logging
import time
from unittest import mock

import baselines
import numpy as np
import pyomo.environ as pyo
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.results import SolutionStatus
from pyomo.contrib.solver.solvers.ipopt import Ipopt
from pyomo.dae import ContinuousSet

import polyopt as po
from polyopt.collocation.radau import differentiation, lagrange
from polyopt.collocation.scaling import add_scaling
from polyopt.collocation.transcription import typical_sizes


def pyomo_block(names, mesh):
    """The LDPE block as a Pyomo user would write it: Expressions for the named constants, and the mesh in its sets."""
    edges = iter(mesh)

    class Model(pyo.ConcreteModel):
        def add_component(self, name, component):
            super().add_component(name, component)
            if name in names and isinstance(component, pyo.Param):
                values, sets = component.extract_values(), [list(component)] if component.is_indexed() else []
                self.del_component(name)
                super().add_component(name, pyo.Expression(*sets, initialize=values))

    with (
        mock.patch.object(pyo, "ConcreteModel", Model),
        mock.patch("polyopt.models._ldpe.zone.ContinuousSet", lambda **_: ContinuousSet(initialize=next(edges))),
        mock.patch.object(po.Process, "_remembered", lambda model, _: model),  # polyopt's reading is not timed
    ):
        m = po.models.ldpe()
    m.del_component("scaling_factor")
    return m


def thermocouple(m, z):
    zone = next(b for b in m.zone.values() if z <= b.z.last())
    points = list(zone.z)
    first = 3 * min(np.searchsorted(zone.z.get_finite_elements(), z, side="right") - 1, len(points) // 3 - 1)
    nodes = points[first : first + 4]
    weights = lagrange(np.array(nodes), np.array([z]))[0]
    return sum(float(weight) * zone.T[node] for weight, node in zip(weights, nodes, strict=True))


def build(start):
    """As in the CasADi baseline, the variables are the unknowns or their logarithms, the states and the residuals."""
    problem, model = start.problem, pyo.ConcreteModel()
    bounds = list(zip(problem.encoded("lower").tolist(), problem.encoded("upper").tolist(), strict=True))
    model.unknown = pyo.Var(range(len(bounds)), bounds=lambda _, i: bounds[i])
    model.residual, model.defining = pyo.VarList(), pyo.ConstraintList()
    for block in start.blocks:
        run, numbers = block.run, {q.name: int(own[0, 0]) for q, own in block.decisions.numbers.items()}
        given = {quantity.name: value for quantity, value in run.scenarios[0].settings.items()}
        mesh = [grid.edges.tolist() for grid in block.grids.values()]
        m = pyomo_block({name.split("[")[0] for name in numbers | given}, mesh)
        for name, i in numbers.items():
            given[name] = pyo.exp(model.unknown[i]) if problem.logs[i] else model.unknown[i]
        for name, value in given.items():
            m.find_component(name).set_value(value)
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=1, ncp=3, scheme="LAGRANGE-RADAU")
        model.add_component(run.experiment, m)
        for zone in m.zone.values():  # at an inlet, a balance only defines a derivative that nothing uses
            for balance in zone.component_objects(pyo.Constraint):
                if balance.local_name.endswith("balance"):
                    balance[zone.z.first(), ...].deactivate()
        for own in run.readings:
            for z, value, sigma in zip(own.positions.tolist(), own.values.tolist(), own.sigma.tolist(), strict=True):
                predicted = thermocouple(m, z) if own.name == "T" else m.find_component(own.quantity.name)
                model.defining.add((predicted - value) / sigma == model.residual.add())
    model.objective = pyo.Objective(expr=sum(residual**2 for residual in model.residual.values()))
    return model


def starts_and_sizes(model, start):
    """Each variable, with its start value and its scale."""
    yield from zip(model.unknown.values(), start.unknowns, start.scales, strict=True)
    yield from zip(model.residual.values(), start.weighted, np.ones(len(start.weighted)), strict=True)
    for block in start.blocks:
        m, transcription, scales = model.component(block.run.experiment), block.transcription, block.scales(1.0)
        for ref in transcription._own_scalars:
            (place,) = transcription._scalars[ref]
            yield m.find_component(ref.quantity.name), block.w[place], scales[place]
        for zone, b in zip(block.run.system.zones, m.zone.values(), strict=True):
            widths = np.diff(block.grids[zone.axis].edges)[:, None]
            for state, places in zip(zone.states, transcription._states[zone.axis].T, strict=True):
                name, _, index = state.name.split(".")[1].rstrip("]").partition("[")
                keys = [(z, int(index)) if index else z for z in b.z]
                values, sizes = block.w[places], typical_sizes(state, block.w[places])
                yield from zip((b.component(name)[key] for key in keys), values, sizes, strict=True)
                elements = np.lib.stride_tricks.sliding_window_view(values, 4)[::3]
                slopes = (elements @ differentiation(3).T / widths).ravel()
                variables = (b.component(f"_d{name}")[key] for key in keys[1:])
                yield from zip(variables, slopes, sizes[1:] / np.repeat(widths, 3), strict=True)


def is_available():
    return bool(Ipopt().available())


def solve(start, seconds_cap):
    """The set-up builds, discretises and writes the NL file. The solve is the executable's whole run."""
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    began = time.perf_counter()
    model = build(start)
    built, sizes, timer = time.perf_counter() - began, [], HierarchicalTimer()
    for variable, value, size in starts_and_sizes(model, start):
        variable.set_value(float(value), skip_validation=True)
        sizes.append((variable, float(size)))
    rows = list(model.component_data_objects(pyo.Constraint, active=True))
    assert len(sizes) - len(rows) == len(start.unknowns), "not the same problem"
    assert all(abs(row.body() - row.upper) < 1e-2 for row in model.defining.values()), "not the same start"
    add_scaling(model, sizes)
    results = Ipopt().solve(
        model,
        solver_options=baselines.OPTIONS | {"max_wall_time": seconds_cap},
        writer_config={"scale_model": True, "linear_presolve": False},
        raise_exception_on_nonoptimal_result=False,
        load_solutions=False,
        timer=timer,
    )
    outcome = {"set-up": built + timer.get_total_time("write_nl_file"), "solve": timer.get_total_time("subprocess")}
    if results.solution_status is not SolutionStatus.optimal:
        return outcome | {"failure": f"IPOPT ended with {results.termination_condition.name}"}
    return outcome | {"optimum": results.incumbent_objective}
