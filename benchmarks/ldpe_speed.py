"""Time the six-set EVM job beside pyomo.dae's preparation of the same problem: `make bench`.

Each contender runs in a fresh process, under a time and a memory cap. Both clocks start after the
imports. polyopt builds the model, finds start values, solves, refines the mesh, solves again and
computes the intervals. pyomo.dae builds the same block six times, discretises it on polyopt's final
mesh, adds the objective and writes the NL file; it solves nothing.
"""

import json
import logging
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import polyopt as po
from polyopt import demo
from polyopt.collocation.radau import lagrange
from polyopt.estimation.fit import fit  # noqa: F401  (imported before the clock starts)

REPEATS = 3
SECONDS_CAP = 600
BYTES_CAP = 8 * 2**30


def run_polyopt(folder):
    began = time.perf_counter()
    result = demo.fit_snapshots(progress=False)
    assert result.parameters["std_error"].notna().all()
    seconds = time.perf_counter() - began
    meshes = [[grid.edges.tolist() for grid in block.transcription.grids.values()] for block in result._iterate.blocks]
    (folder / "meshes.json").write_text(json.dumps(meshes))
    return {"seconds": seconds, "variables": result.statistics["variables"]}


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


def run_pyomo(folder):
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    meshes = json.loads((folder / "meshes.json").read_text())
    began = time.perf_counter()
    unknowns, sigmas, runs = demo.unknowns(), demo.sigmas(), demo.snapshots()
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
    model.write(str(folder / "problem.nl"))
    seconds = time.perf_counter() - began
    variables, constraints = map(int, (folder / "problem.nl").read_text().splitlines()[1].split()[:2])
    assert (variables - constraints, len(squares)) == (399, 936), "not the same problem"
    return {"seconds": seconds, "variables": variables}


CONTENDERS = {"polyopt, whole job": run_polyopt, "pyomo.dae, discretise and write": run_pyomo}

if len(sys.argv) > 1:
    resource.setrlimit(resource.RLIMIT_AS, (BYTES_CAP, BYTES_CAP))
    outcome = CONTENDERS[sys.argv[1]](Path(sys.argv[2]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps(outcome | {"gigabytes": peak / 1e9}))
else:
    results = {name: [] for name in CONTENDERS}
    with tempfile.TemporaryDirectory() as scratch:
        for name in list(CONTENDERS) * REPEATS:
            command = [sys.executable, __file__, name, scratch]
            results[name].append(json.loads(subprocess.check_output(command, timeout=SECONDS_CAP)))
    for name, outcomes in results.items():
        seconds = [outcome["seconds"] for outcome in outcomes]
        print(
            f"{name:32} {statistics.median(seconds):5.1f} s ({min(seconds):.1f} to {max(seconds):.1f}), "
            f"{outcomes[0]['gigabytes']:.2f} GB, {outcomes[0]['variables']:,} variables"
        )
