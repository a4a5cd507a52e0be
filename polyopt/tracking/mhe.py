"""Moving-horizon estimation."""

from __future__ import annotations

from dataclasses import KW_ONLY, asdict, dataclass, replace

import numpy as np

from polyopt.arrays import Floats, optional, whole_number
from polyopt.collocation.mesh import Mesh
from polyopt.collocation.radau import Grid
from polyopt.collocation.square import Singular
from polyopt.errors import InputError, suggest
from polyopt.solvers.ipopt import Ipopt
from polyopt.tracking.distributions import Distribution, root_of
from polyopt.tracking.dynamics import Dynamics
from polyopt.tracking.ekf import Extended, kalman_update
from polyopt.tracking.interfaces import Engine, Leg, Model, Sample, State, require_finite
from polyopt.tracking.snapshots import Snapshots, SnapshotWindow
from polyopt.tracking.window import LOSSES, Data, Window

NEGLIGIBLE_ERROR = 0.02  # of a standard deviation, in one leg
FINEST_ERROR = 1e-7  # aimed at while the window is small
SMALL = 600  # variables
MOST_ELEMENTS = 32  # in one leg
# Where a leg is sampled to place its elements: dense at first, as noise and input steps start fast transients.
_PROBES = tuple(np.concatenate([np.geomspace(1e-6, 1 / 32, 46)[:-1], np.arange(3, 97) / 96]).tolist())


@dataclass(frozen=True)
class MHE:
    """Moving-horizon estimation, by Radau collocation and IPOPT, within the bounds of states and constants.

    Attributes:
        horizon: The number of intervals between samples that each solve covers.
        loss: "squares", or for data with outliers "huber" or "redescending".
        advanced_step: Solve ahead of each sample, and correct by the KKT sensitivity when it arrives.
        mesh: `elements` counts in each interval. By default their number and sizes follow the need.
        solver: The IPOPT back end and its options.
    """

    horizon: int = 10
    _: KW_ONLY
    loss: str = "squares"
    advanced_step: bool = False
    mesh: Mesh | None = None
    solver: Ipopt | None = None

    def _engine(self, model: Model, prior: Distribution, noise: Distribution) -> Engine:
        horizon = whole_number(self.horizon, "MHE: horizon")
        if self.loss not in LOSSES:
            raise InputError(f"MHE: there is no loss {self.loss!r}. {suggest(self.loss, LOSSES)}")
        mesh, solver = optional(self.mesh, Mesh, "mesh"), optional(self.solver, Ipopt, "solver")
        if isinstance(model, Snapshots):
            if self.loss != "squares" or self.advanced_step:
                raise InputError("MHE over steady snapshots has neither a robust loss nor an advanced step.")
            return SnapshotWindow(model, prior, noise, horizon, mesh, solver)
        assert isinstance(model, Dynamics)
        return MovingHorizon(self, model, prior, noise, mesh, solver)


class MovingHorizon:
    """The state holds the window's data and solution `w`, and the arrival cost for the next window.

    That cost is the Gaussian for the second node given everything up to the first, linearised at the
    solution. The samples that stay in the window are not in it, so none is counted twice.
    """

    def __init__(
        self, settings: MHE, model: Dynamics, prior: Distribution, noise: Distribution, mesh: Mesh, solver: Ipopt
    ) -> None:
        self._settings, self._model, self._noise, self._mesh, self._solver = settings, model, noise, mesh, solver
        self._fallback = Extended(model, prior, noise)
        self._windows: dict[int, Window] = {}
        self._ahead: tuple[State, Leg, State, tuple[Floats, Floats] | None] | None = None

    def start(self, rng: np.random.Generator) -> State:
        return self._fallback.start(rng)

    def _window(self, elements: int) -> Window:
        if elements not in self._windows:
            grid = Grid(np.linspace(0, 1, elements + 1), self._mesh.points)
            settings = self._settings
            self._windows[elements] = Window(
                self._model, settings.horizon, grid, settings.loss, len(self._noise.weights) == 1, self._solver
            )
        return self._windows[elements]

    def _empty(self, state: State, leg: Leg) -> State:
        """A window that holds nothing but an estimate."""
        model, horizon, elements = self._model, self._settings.horizon, self._mesh.elements or 1
        window, n = self._window(elements), len(model.names)
        arrival = np.append(state["mean"], root_of(state["covariance"]))
        blank = np.zeros((horizon + 1, model.outputs.size))
        still = np.concatenate([[leg.start, leg.start], leg.first, leg.first])
        nodes = np.tile(np.append(leg.start, leg.first), (horizon + 1, 1))
        edges = np.tile(np.linspace(0, 1, elements + 1), (horizon, 1))
        data = Data(np.tile(still, (horizon, 1)), edges, np.zeros((horizon + 1, len(arrival))), nodes, blank, blank)
        w = np.zeros(window.equations.variables)
        point = model.arguments(state["mean"][None].clip(model.lower, model.upper), leg.start, leg.first)[
            0, : len(model.scales)
        ]
        w[window.x], w[window.z], w[window.points] = point[:n], point[n:], point
        return state | vars(data) | {"w": w, "arrival": arrival, "elements": elements, "errors": np.zeros(horizon)}

    def _shifted(self, state: State, leg: Leg, sample: Sample) -> tuple[Data, Floats]:
        """The next window's data, and the last solution moved on by the integrator."""
        model, window, n = self._model, self._window(int(state["elements"])), len(self._model.names)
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
        )
        data = Data(**{name: np.vstack([state[name][1:], row]) for name, row in vars(newest).items()})
        data.shifts[0] = state["arrival"]
        old, w = state["w"], np.zeros(len(state["w"]))
        for variables in window.arrays():
            w[variables[:-1]] = old[variables[1:]]
        self._fill_leg(window, w, data.edges, -1, leg)
        end = (w[window.points[-1, -1, :n]] + noise[:n]).clip(model.lower, model.upper)
        w[window.x[-1]], w[window.z[-1]] = (
            end,
            model.arguments(end[None], sample.time, sample.inputs)[0, n : len(model.scales)],
        )
        scale = window.sizes(w)[:n]
        root = data.shifts[0, n:].reshape(n, n) / scale[:, None]
        w[window.noises[0]] = np.linalg.lstsq(root, (w[window.x[0]] - data.shifts[0, :n]) / scale, rcond=1e-10)[0]
        return data, w

    def _fill_leg(self, window: Window, w: Floats, edges: Floats, index: int, leg: Leg, place: bool = True) -> None:
        """Integrate a leg from its first node. With `place`, its elements may move to where it bends."""
        model, x, elements = self._model, w[window.x[:-1][index]], edges.shape[1] - 1
        point = model.arguments(x[None], leg.start, leg.first)[0, : len(model.scales)]
        if model.zone is None:
            path = np.append(model.advance(x[None], leg)[0], point[len(x) :])[None]
        elif not self._mesh.refine or elements < 4:
            edges[index] = np.linspace(0, 1, elements + 1)
            path = model.path(x, leg, tuple(window.shares(edges[[index]])[0].tolist()))
        else:
            shares, probed = np.append(0.0, _PROBES), np.vstack([point, model.path(x, leg, _PROBES)])
            if place:
                edges[index] = _equidistributed(shares, probed, elements)
            path = np.column_stack([np.interp(window.shares(edges[[index]])[0], shares, values) for values in probed.T])
        w[window.points[index]] = path if np.isfinite(path).all() else point

    def _legs(self, data: Data) -> list[Leg]:
        middle = 2 + len(self._model.inputs)
        return [Leg(row[0], row[1], row[2:middle], row[middle:], 0.0) for row in data.legs]

    def _remeshed(self, w: Floats, data: Data, old: int, new: int) -> Floats:
        before, after = self._window(old), self._window(new)
        moved, data.edges = np.zeros(after.equations.variables), np.empty((len(data.legs), new + 1))
        for source, target in zip(before.arrays()[:-1], after.arrays()[:-1], strict=True):
            moved[target] = w[source]
        for index, leg in enumerate(self._legs(data)):
            self._fill_leg(after, moved, data.edges, index, leg)
        return moved

    def _best(self, window: Window, data: Data, start: Floats, last_mesh: bool) -> Floats | None:
        """A bound can be a trap: with no reactant there is no reaction, and no gradient that says otherwise.

        So if the arrival state ends on a bound, start once more from a standard deviation inside it.
        """
        model, n, w = self._model, len(self._model.names), window.solve(start)
        if w is None and last_mesh:
            w = window.solve(start, patiently=True)
        if w is None:
            return None
        first, spread = w[window.x[0]], np.linalg.norm(data.shifts[0, n:].reshape(n, n), axis=1)
        sides = (first - model.lower < 1e-4 * spread).astype(float) - (model.upper - first < 1e-4 * spread)
        if not sides.any():
            return w
        other = w.copy()
        other[window.x[0]] += sides * np.minimum(spread, (model.upper - model.lower) / 2)
        for index, leg in enumerate(self._legs(data)):
            self._fill_leg(window, other, data.edges, index, leg, place=False)
            other[window.x[index + 1]] = other[window.points[index, -1, :n]].clip(model.lower, model.upper)
        second = window.solve(other)
        return second if second is not None and window.cost(second) < window.cost(w) - 1e-6 else w

    def _solved(self, state: State, data: Data, start: Floats, leg: Leg) -> State | None:
        """Solve, and double the elements until the newest leg agrees with the integrator."""
        model, n, elements, errors = self._model, len(self._model.names), int(state["elements"]), state["errors"][1:]
        adaptive = self._mesh.refine and model.zone is not None
        tolerance = self._mesh.tolerance or NEGLIGIBLE_ERROR
        if (
            adaptive
            and elements > (self._mesh.elements or 1)
            and state["errors"].max() < 1e-3 * self._goal(elements // 2)
        ):
            start, elements, errors = self._remeshed(start, data, elements, elements // 2), elements // 2, errors * 1e2
        moved = False
        while True:
            window, error = self._window(elements), np.inf
            window.load(data)
            w = self._best(window, data, start, last_mesh=not adaptive or elements >= MOST_ELEMENTS)
            result = None if w is None else self._analysed(window, w)
            if w is not None and result is not None and adaptive:
                least = (1e-2 * (self._goal(elements) < tolerance) + 1e-5) * window.sizes(w)[:n]
                sizes = np.maximum(np.sqrt(np.diag(result["covariance"])), least)
                exact = model.advance(w[window.x[-2]][None], leg)[0]
                error = float(np.nan_to_num(np.abs(exact - w[window.points[-1, -1, :n]]) / sizes, nan=np.inf).max())
            if not adaptive or error <= self._goal(elements) or moved:
                break
            moved = elements >= MOST_ELEMENTS  # then the elements can only move once more, to the new solution
            finer = min(elements * (2 if error < 100 * self._goal(elements) else 4), MOST_ELEMENTS)
            start, elements = self._remeshed(start if w is None else w, data, elements, finer), finer
        if result is None:
            return None
        if adaptive and error > tolerance:
            result["note"] = f"the discretisation error is {error:.2g} standard deviations"
        return (
            result
            | vars(data)
            | {"elements": elements, "errors": np.append(errors, min(error, 1e9) if adaptive else 0.0)}
        )

    def _goal(self, elements: int) -> float:
        size = self._settings.horizon * elements * self._mesh.points * len(self._model.scales)
        return self._mesh.tolerance or (FINEST_ERROR if 2 * size <= SMALL else NEGLIGIBLE_ERROR)

    def _analysed(self, window: Window, w: Floats) -> State | None:
        """The estimate with its covariance, and the next arrival cost."""
        try:
            self._factors, follow = window.linearise(w)
        except Singular:
            return None
        n = len(self._model.names)
        slopes, last, second = follow[window.residuals.ravel()], follow[window.x[-1]], follow[window.x[1], : 2 * n]
        spread = np.linalg.inv(np.eye(follow.shape[1]) + slopes.T @ slopes)
        first, drawn = follow[window.residuals[0], : 2 * n], w[window.noises[:2]].ravel()
        best, covariance = kalman_update(np.eye(2 * n), first, first @ drawn - w[window.residuals[0]])
        arrival = np.append(w[window.x[1]] + second @ (best - drawn), root_of(second @ covariance @ second.T))
        self._follow = follow
        return {"w": w, "mean": w[window.x[-1]], "covariance": last @ spread @ last.T, "arrival": arrival}

    def prepare(self, state: State, leg: Leg, sample: Sample) -> None:
        """Solve for the next sample's time without its values, and keep the exact reduced Hessian there."""
        if not self._settings.advanced_step:
            return
        blank = replace(sample, outputs=sample.outputs[:0], values=sample.values[:0], sigma=sample.sigma[:0])
        filled = state if "w" in state else self._empty(state, leg)
        result, sensitivity = self._solved(filled, *self._shifted(filled, leg, blank), leg), None
        if result is not None:
            window, w, follow, model = self._window(int(result["elements"])), result["w"], self._follow, self._model
            gradient = np.zeros((len(w), 1))
            gradient[window.residuals, 0] = w[window.residuals]
            curved = window.equations.hessian_matrix(w, self._factors.adjoint(gradient)[:, 0]) @ follow
            slopes = follow[window.residuals.ravel()]
            hessian = np.eye(follow.shape[1]) + slopes.T @ slopes
            exact = hessian + follow.T @ curved
            # A bound that is active stays so.
            gap = np.minimum(w[window.x] - model.lower, model.upper - w[window.x])
            scale = window.sizes(w)[: len(model.names)]
            held = (follow[window.x] / scale[:, None])[gap < 1e-6 * scale]
            hessian = (exact if np.linalg.eigvalsh(exact)[0] > 0 else hessian) + 1e10 * held.T @ held
            sensitivity = follow, np.linalg.solve(hessian, follow[window.x[-1]].T)
        self._ahead = (state, leg, result or {}, sensitivity)

    def _corrected(self, state: State, leg: Leg, sample: Sample) -> State | None:
        ahead = self._ahead
        if (
            ahead is None
            or ahead[0] is not state
            or not all(map(np.array_equal, asdict(ahead[1]).values(), asdict(leg).values()))
        ):
            self.prepare(state, leg, sample)
        assert self._ahead is not None
        result, sensitivity = self._ahead[2:]
        if sensitivity is None:
            return None
        (follow, response), window, model = sensitivity, self._window(int(result["elements"])), self._model
        predicted, slopes = model.observe_linear(result["mean"], sample)
        slopes, misfits = slopes / sample.sigma[:, None], (sample.values - predicted) / sample.sigma
        if not np.isfinite(np.append(slopes, misfits)).all():
            return None
        spread = slopes @ follow[window.x[-1]] @ response @ slopes.T
        trust, loss = np.ones(len(sample)), LOSSES[self._settings.loss]
        left = misfits / np.sqrt(1 + np.diag(spread))
        for _ in range(1 if self._settings.loss == "squares" else 20):  # iteratively reweighted
            size = np.abs(left) + 1e-3
            if self._settings.loss != "squares":
                trust = loss(size) * (loss(size + 1e-6) - loss(size - 1e-6)) / (2e-6 * size)
            pull = np.linalg.solve(spread + np.eye(len(sample)) / trust, misfits)
            left = pull / trust
        w = result["w"] + follow @ (response @ (slopes.T @ pull))
        w[window.x] = w[window.x].clip(model.lower, model.upper)
        values, weights = result["values"].copy(), result["weights"].copy()
        values[-1, sample.outputs], weights[-1, sample.outputs] = sample.values, 1 / sample.sigma
        nodes = np.vstack([result["nodes"][:-1], np.append(sample.time, sample.inputs)])
        covariance = kalman_update(result["covariance"], slopes * np.sqrt(trust)[:, None], misfits)[1]
        changes = {"w": w, "mean": w[window.x[-1]], "covariance": covariance, "values": values, "weights": weights}
        return result | changes | {"nodes": nodes, "predicted": predicted}

    def _estimated(self, state: State, leg: Leg, sample: Sample) -> State | None:
        filled = state if "w" in state else self._empty(state, leg)
        data, start = self._shifted(filled, leg, sample)
        predicted = self._model.observe(start[self._window(int(filled["elements"])).x[-1]][None], sample)[0]
        result = self._solved(filled, data, start, leg)
        return result and result | {"predicted": predicted}

    def step(self, state: State, leg: Leg, sample: Sample, rng: np.random.Generator) -> State:
        with np.errstate(all="ignore"):
            if self._settings.advanced_step:
                result = self._corrected(state, leg, sample)
            else:
                result = self._estimated(state, leg, sample)
                if result is None and "w" in state:  # the trouble may lie in the old samples
                    result = self._estimated({name: state[name] for name in ("mean", "covariance")}, leg, sample)
        if result is not None:
            return result
        mean, covariance = self._fallback.predict(state, leg)
        mean = require_finite(mean.clip(self._model.lower, self._model.upper), "the prediction")
        predicted = self._model.observe(mean[None], sample)[0]
        note = "the solve failed, so the sample was not used: this is the prediction"
        return {"mean": mean, "covariance": covariance, "predicted": predicted, "failed": True, "note": note}


def _equidistributed(shares: Floats, path: Floats, elements: int) -> Floats:
    """Edges that give each element an equal part of the path's bending, with a third spread evenly."""
    widths = np.diff(shares)
    slopes = np.diff(path / np.abs(path).max(axis=0).clip(min=1e-300), axis=0) / widths[:, None]
    bends = np.nan_to_num(np.abs(np.diff(slopes, axis=0)).max(axis=1) / (widths[1:] + widths[:-1])) ** 0.4
    density = np.maximum(np.append(bends[0], bends), np.append(bends, bends[-1]))
    total = np.append(0.0, np.cumsum((density + density @ widths / 2 + 1e-3) * widths))
    return np.interp(np.linspace(0, total[-1], elements + 1), total, shares)
