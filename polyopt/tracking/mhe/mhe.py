"""Moving-horizon estimation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, asdict, dataclass, fields, replace

import numpy as np
from scipy import special

from polyopt.arrays import Floats, optional, whole_number
from polyopt.collocation.mesh import Mesh
from polyopt.errors import InputError, suggest
from polyopt.runtime.deadline import TimeLimitError, read_time_limit, time_limited
from polyopt.solvers.ipopt import Ipopt
from polyopt.tracking.distributions import Distribution, root_of
from polyopt.tracking.dynamics import Dynamics
from polyopt.tracking.filters.ekf import Extended
from polyopt.tracking.interfaces import Engine, Leg, Method, Model, Sample, State, require_finite
from polyopt.tracking.mhe.advanced_step import AdvancedStep
from polyopt.tracking.mhe.meshes import WindowMeshes
from polyopt.tracking.mhe.refinement import UNKNOWN_ERROR, WindowRefiner
from polyopt.tracking.mhe.shooting import shoot
from polyopt.tracking.mhe.snapshot_window import SnapshotWindow
from polyopt.tracking.mhe.solution import SolvedWindow, analysed, forecast
from polyopt.tracking.mhe.window import LOSSES, Data
from polyopt.tracking.snapshots import Snapshots


@dataclass(frozen=True)
class MHE(Method):
    """Moving-horizon estimation, by Radau collocation, within the bounds of states and constants.

    Attributes:
        horizon: The number of intervals between samples that each solve covers.
        loss: "squares", or for data with outliers "huber" or "redescending". They are smooth forms of a fit's
            (pseudo-Huber and Geman-McClure), and each costs 5 % of efficiency on Gaussian noise.
        advanced_step: Solve ahead of each sample, and correct by the KKT sensitivity when it arrives.
        mesh: `elements` counts in each interval. By default their number and sizes follow the need.
        solver: Take every step with this IPOPT. By default it takes over where Gauss-Newton steps are slow, or meet a
            bound.
        time_limit: In seconds, for each step. One that takes longer is flagged as failed, and gives the prediction.

    Examples:
        >>> model, rest = po.models.transfer_function(1), {"u": 1, "x[1]": 1}  # at rest, y = gain
        >>> tuning = {"prior": {"gain": (1, 1)}, "sigma": {"y": 1}, "conditions": rest}
        >>> path = po.track(model, {"t": [0, 1, 2], "y": [2, 2, 2]}, po.MHE(2), bounds={"gain": (0, 1.7)}, **tuning)
        >>> path.mean["gain"].round(2).tolist()  # the running mean, until it meets the bound
        [1.5, 1.67, 1.7]
    """

    horizon: int = 10
    _: KW_ONLY
    loss: str = "squares"
    advanced_step: bool = False
    mesh: Mesh | None = None
    solver: Ipopt | None = None
    time_limit: float | None = None

    def _engine(self, model: Model, prior: Distribution, noise: Distribution) -> Engine:
        horizon = whole_number(self.horizon, "MHE: horizon", most=100_000)
        if self.loss not in LOSSES:
            raise InputError(f"MHE: there is no loss {self.loss!r}. {suggest(self.loss, LOSSES)}")
        mesh = optional(self.mesh, Mesh, "mesh")
        optional(self.solver, Ipopt, "solver")
        seconds = read_time_limit(self.time_limit, "MHE: time_limit")
        if isinstance(model, Snapshots):
            if self.loss != "squares" or self.advanced_step:
                raise InputError("MHE over steady snapshots has neither a robust loss nor an advanced step.")
            return SnapshotWindow(model, prior, noise, horizon, mesh, self.solver, seconds)
        assert isinstance(model, Dynamics)
        return MovingHorizon(self, model, prior, noise, mesh)

    def _label(self) -> str:
        return "MHE with IPOPT" if self.solver else "MHE with Gauss-Newton steps and IPOPT"

    def _memory(self) -> int:
        return self.horizon

    def _identity(self) -> dict[str, int]:
        return {"points": (self.mesh or Mesh()).points}


class MovingHorizon:
    """The state holds the window's data and solution `w`, and the arrival cost for the next window.

    That cost is the Gaussian for the second node given everything up to the first, linearised at the
    solution. The samples that stay in the window are not in it, so none is counted twice.
    """

    def __init__(self, settings: MHE, model: Dynamics, prior: Distribution, noise: Distribution, mesh: Mesh) -> None:
        self._settings, self._model, self._noise, self._mesh = settings, model, noise, mesh
        self._seconds = read_time_limit(settings.time_limit)
        self._fallback = Extended(model, prior, noise)
        self._meshes = WindowMeshes(
            model, settings.horizon, settings.loss, len(noise.weights) == 1, mesh, settings.solver
        )
        self._refiner = WindowRefiner(self._meshes)
        self._no_jumps = np.tile(np.repeat([1.0, 0.0], len(model.names)), (settings.horizon, 1))
        self._ahead: tuple[State, Leg, AdvancedStep | None] | None = None

    def start(self, rng: np.random.Generator) -> State:
        return self._fallback.start(rng)

    def _empty(self, state: State, leg: Leg) -> State:
        """A window that holds nothing but an estimate."""
        model, horizon, elements = self._model, self._settings.horizon, self._mesh.elements or 1
        window, n = self._meshes.window(elements), len(model.names)
        arrival = np.append(state["mean"], root_of(state["covariance"]))
        blank = np.zeros((horizon + 1, model.outputs.size))
        still = np.concatenate([[leg.start, leg.start], leg.first, leg.first])
        nodes = np.tile(np.append(leg.start, leg.first), (horizon + 1, 1))
        edges = np.tile(np.linspace(0, 1, elements + 1), (horizon, 1))
        data = Data(
            np.tile(still, (horizon, 1)),
            edges,
            np.zeros((horizon + 1, len(arrival))),
            nodes,
            blank,
            blank,
            self._no_jumps,
        )
        w = np.zeros(window.equations.variables)
        point = model.arguments(state["mean"][None].clip(model.lower, model.upper), leg.start, leg.first)[
            0, : len(model.scales)
        ]
        w[window.x], w[window.z], w[window.points] = point[:n], point[n:], point
        return state | vars(data) | {"w": w, "arrival": arrival, "elements": elements, "errors": np.zeros(horizon)}

    def _shifted(self, state: State, leg: Leg, sample: Sample) -> tuple[Data, Floats]:
        """The next window's data, and the last solution moved on by the integrator."""
        model, window, n = self._model, self._meshes.window(int(state["elements"])), len(self._model.names)
        values, weights = np.zeros((2, model.outputs.size))
        values[sample.outputs], weights[sample.outputs] = sample.values, 1 / sample.sigma
        noise = np.append(self._noise.mean(leg.noisy), root_of(self._noise.covariance(leg.noisy)))
        newest = Data(
            np.concatenate([[leg.start, leg.end], leg.first, leg.last]),
            state["edges"][-1],
            noise,
            np.append(sample.time, sample.inputs),
            values,
            weights,
            self._no_jumps[0] if leg.jump is None else leg.jump.ravel(),
        )
        state = {"jumps": self._no_jumps} | state  # a checkpoint may have none
        data = Data(**{name: np.vstack([state[name][1:], row]) for name, row in vars(newest).items()})
        data.shifts[0] = state["arrival"]
        old, w = state["w"], np.zeros(len(state["w"]))
        for variables in window.arrays():
            w[variables[:-1]] = old[variables[1:]]
        self._meshes.fill_leg(window, w, data.edges, -1, leg)
        reached = model.advance(w[window.x[-2]][None], leg)[0] if model.has_jumps else w[window.points[-1, -1, :n]]
        end = (reached + noise[:n]).clip(model.lower, model.upper)
        w[window.x[-1]], w[window.z[-1]] = (
            end,
            model.arguments(end[None], sample.time, sample.inputs)[0, n : len(model.scales)],
        )
        scale = window.sizes(w)[:n]
        root = data.shifts[0, n:].reshape(n, n) / scale[:, None]
        w[window.noises[0]] = np.linalg.lstsq(root, (w[window.x[0]] - data.shifts[0, :n]) / scale, rcond=1e-10)[0]
        return data, w

    def _shot(self, data: Data, start: Floats, elements: int, rival: SolvedWindow | None) -> SolvedWindow | None:
        """The window solved on the integrator, if that succeeds and does better than any `rival`."""
        window = self._meshes.window(elements)
        found = shoot(self._model, window, data, self._meshes.legs(data), start)
        if found is None or (rival and window.cost(rival.state["w"]) < window.cost(found[0]) + 0.1):
            return None
        (w, follow), data = found, replace(data)
        result = analysed(window, self._meshes.remeshed(w, data, elements, elements), follow)
        errors = np.full(len(data.legs), UNKNOWN_ERROR)
        return SolvedWindow(result | vars(data) | {"elements": elements, "errors": errors}, follow)

    def _is_eventful(self, legs: Sequence[Leg]) -> bool:
        """The window's program is built once, and so has no place for a crossing or a dose."""
        return self._model.has_jumps or any(map(self._model.schedule.acts, legs))

    def _steps_ahead(self, state: State, leg: Leg) -> bool:
        if not self._settings.advanced_step:
            return False
        kept = {field.name: state.get(field.name, self._no_jumps) for field in fields(Data)}
        return not self._is_eventful([*(self._meshes.legs(Data(**kept))[1:] if "w" in state else ()), leg])

    def _solved(self, state: State, data: Data, start: Floats) -> SolvedWindow | None:
        """By collocation or, if that will not agree with the integrator, on the integrator."""
        if self._is_eventful(self._meshes.legs(data)):
            return self._shot(data, start, int(state["elements"]), None)
        refined = self._refiner.solve(state, data, start)
        solved, confirmed = refined.solved, refined.error <= self._refiner.tolerance
        # The least cost follows chi-squared, with a degree of freedom for each measured value.
        plausible = special.chdtri(max(np.count_nonzero(data.weights), 1), 0.05)
        is_astray = (
            solved and refined.strayed and self._meshes.window(refined.elements).cost(solved.state["w"]) > plausible
        )
        if solved is None or (self._refiner.is_adaptive and (not confirmed or is_astray)):
            start = solved.state["w"] if solved and not refined.strayed else refined.start
            if shot := self._shot(data, start, refined.elements, solved if confirmed else None):
                return shot
        if solved and not confirmed:
            solved.state |= _disagreement(refined.error)
        return solved

    def prepare(self, state: State, leg: Leg, sample: Sample) -> None:
        """Solve for the next sample's time without its values."""
        if not self._steps_ahead(state, leg):
            return
        blank = replace(sample, outputs=sample.outputs[:0], values=sample.values[:0], sigma=sample.sigma[:0])
        filled = state if "w" in state else self._empty(state, leg)
        step = None
        if solved := self._solved(filled, *self._shifted(filled, leg, blank)):
            step = AdvancedStep(
                self._model, self._meshes.window(int(solved.state["elements"])), solved, self._settings.loss
            )
        self._ahead = (state, leg, step)

    def _corrected(self, state: State, leg: Leg, sample: Sample) -> State | None:
        ahead = self._ahead
        if (
            ahead is None
            or ahead[0] is not state
            or not all(map(np.array_equal, asdict(ahead[1]).values(), asdict(leg).values()))
        ):
            self.prepare(state, leg, sample)
        assert self._ahead is not None
        step = self._ahead[2]
        corrected = step.corrected(sample) if step else None
        if corrected and self._model.zone is not None:
            data = Data(**{field.name: corrected[field.name] for field in fields(Data)})
            window, newest = (
                self._meshes.window(int(corrected["elements"])),
                np.arange(len(data.legs)) == len(data.legs) - 1,
            )
            if (error := self._refiner.errors(window, data, corrected, newest)[0]) > 1:
                note = f"the advanced step's correction is {error:.2g} standard deviations off the model"
                corrected |= {"note": note, "doubt": "method"}
        return corrected

    def _estimated(self, state: State, leg: Leg, sample: Sample) -> State | None:
        filled = state if "w" in state else self._empty(state, leg)
        data, start = self._shifted(filled, leg, sample)
        predicted = start[self._meshes.window(int(filled["elements"])).x[-1]]
        solved = self._solved(filled, data, start)
        return solved.state | forecast(self._model, predicted, solved.state["before"], sample) if solved else None

    def step(self, state: State, leg: Leg, sample: Sample, rng: np.random.Generator) -> State:
        result, cause = None, "the solve failed"
        try:
            with np.errstate(all="ignore"), time_limited(self._seconds):
                if self._steps_ahead(state, leg):
                    result = self._corrected(state, leg, sample)
                else:
                    result = self._estimated(state, leg, sample)
                    if result is None and "w" in state:  # the trouble may lie in the old samples
                        result = self._estimated({name: state[name] for name in ("mean", "covariance")}, leg, sample)
        except TimeLimitError:
            cause = "the time limit was reached"
        if result is not None:
            return result
        mean, covariance = self._fallback.predict(state, leg)
        mean = require_finite(mean.clip(self._model.lower, self._model.upper), "the prediction")
        note = f"{cause}, so the sample was not used: this is the prediction"
        failed = {"mean": mean, "covariance": covariance, "failed": True, "note": note}
        return failed | forecast(self._model, mean, covariance, sample)


def _disagreement(error: float) -> State:
    size = f"{error:.2g} standard deviations" if error < UNKNOWN_ERROR else "unknown, as the integrator fails"
    return {"note": f"the discretisation error is {size}", "doubt": "method"}
