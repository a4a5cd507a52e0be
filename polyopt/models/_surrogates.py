"""Empirical models from one input u to one output y, to fit to step tests and then to optimise on.

Both rest at u = 0, so u and y are deviations from a steady state, best scaled to about 1.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from polyopt.arrays import MOST_PARTS, positive_number, seeded, whole_number
from polyopt.process.process import Process


def _frame(name: str, states: int, lag: float, time_unit: str) -> Any:
    m = pyo.ConcreteModel(name)
    span = positive_number(4 * states * positive_number(lag, "lag"), "The time that `lag` spans")
    m.t = ContinuousSet(bounds=(0, span), doc=f"Time [{time_unit}]")
    m.u = pyo.Param(m.t, default=0.0, mutable=True, doc="Input [-]")
    m.lag = pyo.Param(initialize=float(lag), mutable=True, doc=f"Time constant of a stage [{time_unit}]")
    m.x = pyo.Var(m.t, range(1, states + 1), doc="State [-]")
    m._dx = DerivativeVar(m.x)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x] = 1.0
    m.x[0, :].fix(0.0)
    return m


def transfer_function(stages: int = 8, *, lag: float = 40.0, time_unit: str = "min") -> Process:
    """A linear surrogate, gain ((lead s + 1) / (lag^2 s^2 + 2 damping lag s + 1))^stages.

    It is the form that Madhuranthakam and Penlidis, Processes 4 (2016) 6, fit to a train of tanks. The input `u` and
    the output `y` are deviations from a steady state, without units and best scaled to about 1. Estimate `gain`,
    `lead`, `lag` and `damping`. It holds only where the plant is nearly linear.

    Args:
        stages: How many equal stages there are in series.
        lag: The first value of a stage's time constant. `lead` starts at half of it, and `gain` and `damping` at 1.
        time_unit: Of the time, `lag` and `lead`.

    Returns:
        The model, at rest.

    Raises:
        InputError: If `stages` is no positive whole number, or `lag` is not positive.

    Examples:
        With lead = lag, one stage answers a step with 1 - exp(-t / lag):

        >>> stage = po.models.transfer_function(1, lag=10)
        >>> po.simulate(stage, [10, 20], {"u": 1, "lead": 10})["y"].round(3).tolist()
        [0.632, 0.865]
    """
    m = _frame("transfer function", 2 * whole_number(stages, "stages", most=MOST_PARTS), lag, time_unit)
    m.gain = pyo.Param(initialize=1.0, mutable=True, doc="Steady gain [-]")
    m.lead = pyo.Param(initialize=lag / 2, mutable=True, doc=f"Time constant of a stage's zero [{time_unit}]")
    m.damping = pyo.Param(initialize=1.0, mutable=True, doc="Damping ratio of a stage [-]")

    def passed(t: Any, stage: int) -> Any:
        """x[2 n] is the slope of x[2 n - 1], times the lag."""
        return m.x[t, 2 * stage - 1] + m.lead / m.lag * m.x[t, 2 * stage] if stage else m.u[t]

    def motion(m: Any, t: Any, i: int) -> Any:
        push = m.x[t, i + 1] if i % 2 else passed(t, i // 2 - 1) - m.x[t, i - 1] - 2 * m.damping * m.x[t, i]
        return m._dx[t, i] == push / m.lag

    m.motion = pyo.Constraint(m.t, range(1, 2 * stages + 1), rule=motion)
    m.y = pyo.Expression(m.t, rule=lambda m, t: m.gain * passed(t, stages), doc="Output [-]")
    return Process(m)


def neural_network(
    stages: int = 6, neurons: int = 3, *, lag: float = 60.0, time_unit: str = "min", seed: int = 0
) -> Process:
    """A nonlinear surrogate: a chain of first-order lags remembers u, and a layer of tanh neurons reads y from them.

    Each lag x follows the one before, and y = sum of readout (tanh(bias + weight x) - tanh(bias)) over the neurons.
    The input `u` and the output `y` are deviations from a steady state, without units and best scaled to about 1.
    Estimate `weight`, `bias` and `readout` from their seeded values, with a `prior` around zero as weight decay. The
    form is empirical, and holds only for inputs like those that it was fitted to.

    Args:
        stages: How many lags there are in series.
        neurons: How many read them.
        lag: The time constant of each lag.
        time_unit: Of the time and `lag`.
        seed: For the first values of the weights.

    Returns:
        The model, at rest.

    Raises:
        InputError: If a count is no positive whole number, `lag` is not positive, or the seed is invalid.

    Examples:
        One plain neuron settles at tanh(u):

        >>> plain = {"u": 1, "weight[1,1]": 1, "bias[1]": 0, "readout[1]": 1}
        >>> po.simulate(po.models.neural_network(1, 1, lag=1), [20], plain)["y"].round(3).tolist()
        [0.762]
    """
    m = _frame("neural network", whole_number(stages, "stages", most=MOST_PARTS), lag, time_unit)
    rng, lags = seeded(seed), range(1, stages + 1)
    cells = range(1, whole_number(neurons, "neurons", most=MOST_PARTS) + 1)
    whole_number(stages * neurons, "stages times neurons", most=100_000)
    for name, sets, meaning in (
        ("weight", (cells, lags), "Weight of a lag in a neuron"),
        ("bias", (cells,), "Bias of a neuron"),
        ("readout", (cells,), "Weight of a neuron in the output"),
    ):
        m.add_component(
            name, pyo.Param(*sets, initialize=lambda *_: rng.normal(0, 0.3), mutable=True, doc=f"{meaning} [-]")
        )

    def neuron(t: Any, j: int) -> Any:
        return pyo.tanh(m.bias[j] + sum(m.weight[j, i] * m.x[t, i] for i in lags)) - pyo.tanh(m.bias[j])

    m.motion = pyo.Constraint(
        m.t, lags, rule=lambda m, t, i: m._dx[t, i] == ((m.x[t, i - 1] if i > 1 else m.u[t]) - m.x[t, i]) / m.lag
    )
    m.y = pyo.Expression(m.t, rule=lambda m, t: sum(m.readout[j] * neuron(t, j) for j in cells), doc="Output [-]")
    return Process(m)
