"""The LDPE problem as a pyomo.dae user would prepare it: build, discretise, and write the NL file."""

import logging
from unittest import mock

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import polyopt as po
from polyopt.collocation.radau import lagrange


def pyomo_block(names, mesh):
    """The LDPE block as a Pyomo user would write it: Vars for the named constants, and sets that hold the mesh."""
    edges = iter(mesh)

    class Model(pyo.ConcreteModel):
        def add_component(self, name, component):
            super().add_component(name, component)
            if name in names and isinstance(component, pyo.Param):
                values, sets = component.extract_values(), [list(component)] if component.is_indexed() else []
                self.del_component(name)
                super().add_component(name, pyo.Var(*sets, initialize=values))
                self.component(name).fix()

    with (
        mock.patch.object(pyo, "ConcreteModel", Model),
        mock.patch("polyopt.models._ldpe.zone.ContinuousSet", lambda **_: ContinuousSet(initialize=next(edges))),
        mock.patch("polyopt.models._ldpe.reactor.Process", lambda model: model),  # polyopt's reading is not timed
    ):
        return po.models.ldpe()


def thermocouple(m, z):
    zone = next(b for b in m.zone.values() if z <= b.z.last())
    points = list(zone.z)
    first = 3 * min(np.searchsorted(zone.z.get_finite_elements(), z, side="right") - 1, len(points) // 3 - 1)
    nodes = points[first : first + 4]
    weights = lagrange(np.array(nodes), np.array([z]))[0]
    return sum(float(weight) * zone.T[node] for weight, node in zip(weights, nodes, strict=True))


def write_problem(runs, unknowns, sigmas, meshes, path):
    """Returns the model, and the numbers of its degrees of freedom and of its residuals."""
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    shared = [name for name, unknown in unknowns.items() if not unknown.local]
    model = pyo.ConcreteModel()
    model.shared, model.links, squares = pyo.Var(shared), pyo.ConstraintList(), []

    def add_square(name, predicted, measured):
        sigma = sigmas[name.split("[")[0]]
        squares.append(((predicted - measured) / float(np.hypot(sigma.absolute, sigma.relative * measured))) ** 2)

    for run, mesh in zip(runs, meshes, strict=True):
        m = pyomo_block({name.split("[")[0] for name in [*unknowns, *run.conditions]}, mesh)
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=1, ncp=3, scheme="LAGRANGE-RADAU")
        model.add_component(run.name, m)
        for name in unknowns:
            m.find_component(name).unfix()
        for name in shared:
            model.links.add(m.find_component(name) == model.shared[name])
        for name, value in run.conditions.items():
            if value:
                m.find_component(name).unfix()
                add_square(name, m.find_component(name), value)
        for z, value in run.table[["z", "T"]].dropna().to_numpy():
            add_square("T", thermocouple(m, z), value)
        for name, value in run.table.drop(columns=["z", "T"]).iloc[-1].items():
            add_square(name, m.find_component(name), value)
    model.objective = pyo.Objective(expr=sum(squares))
    model.write(str(path))
    variables, constraints = map(int, path.read_text().splitlines()[1].split()[:2])
    return model, variables - constraints, len(squares)
