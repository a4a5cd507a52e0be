"""What to do about a warning. It is known by its words, since a stored result holds no more than those."""

from __future__ import annotations

from collections.abc import Iterable

_FINER = "Let the mesh be refined, or give it more elements: see `[mesh]` in a study, or `po.Mesh`. Then run again."
_PROFILE = "Find the intervals without linearising: `profile_likelihood = true` in a study, or `po.profile_likelihood`."
_SEARCH = 'Try other starts: `search = "Multistart"` in a study, or `search=po.Multistart()`.'
_MORE_DATA = (
    "Hold the undetermined parameters at known values in `conditions`, give them a `prior`, or measure something that "
    "depends on them. `identifiability = true` in a study, or `po.identifiability`, tells which can be estimated "
    "together."
)
# What undermines the answer itself comes before what undermines its intervals.
CURES = {
    "Left out, as they cannot be solved": "Check the conditions and units of the experiments that were left out.",
    "lie orders of magnitude from the model": (
        "Compare those columns' units with the model's, as `polyopt check` shows them. If they agree, start nearer."
    ),
    "The time limit ended": "Raise `time_limit`, to let the search finish.",
    "This is not the best optimum": "Fit again, starting from the better value that the warning names.",
    "The second-order check failed": _SEARCH,
    "is a stationary point but no optimum": _SEARCH,
    "second-order conditions could not be checked": _SEARCH,
    "The data fit about as well at": (
        "Compare the distinct optima. Rule some out with bounds or a `prior`, or measure where they differ."
    ),
    "The discretisation error reaches": _FINER,
    "The integrator differs from the collocation": _FINER,
    "On replay the policy misses": _FINER,
    "On replay the objective is": _FINER,
    "Give po.Process more `points`": "Give `po.Process` more `points`, and run again.",
    "Not confirmed: the integrator": "Simulate the model at the estimates, and mend what stops it before you use them.",
    "leaves the bounds that the model sets": "Bound the parameters, or add `constraints`, to keep it within them.",
    "does not meet what the model asks": "Check the conditions against the model's limits that the warning names.",
    "is held until the next row": "Say whether the inputs that the warning names step or run in lines, with `ramp`.",
    "Steadily off, as from a faulty sensor": (
        "Check the calibration of the sensors that are steadily off. Correct or leave out their values, and fit again."
    ),
    "or fit with a robust `loss`": (
        'Check the suspect values against the records. If they stand, limit their pull with `loss = "huber"`.'
    ),
    "times as large as the sigmas explain": (
        "Check the sigmas and their units against replicates, then look for a trend in the residuals, which shows what "
        "the model misses. Until then, quote the wider intervals of `fit.intervals(scaled=True)`."
    ),
    "exceed the scatter of the replicates": (
        "Look for a trend in the residuals, which shows what the model misses. Free a constant that was held fixed, or "
        "extend the model."
    ),
    "Not identifiable": _MORE_DATA,
    "The data do not determine": _MORE_DATA,
    "cannot be told apart": "Hold one of those that cannot be told apart at a known value, or measure something else.",
    "The data set no limit on": _MORE_DATA,
    "On a bound, so without an interval": (
        "For each parameter on a bound: if the bound is physical, hold the parameter there in `conditions`. If not, "
        "widen the bound and fit again."
    ),
    "The model is far from linear": _PROFILE,
    "Neighbouring residuals are correlated": (
        "If the residuals drift without a trend that the model should explain, give the sigma a `correlation_time`."
    ),
    "Use a logarithmic sigma": "Give those sigmas as `log` in place of `relative`.",
    "The estimated sigma of": "Give a number for each sigma that was estimated as zero.",
    "but a prior is Gaussian": "Fit the old and the new data together, in place of the prior.",
    "the ends of these intervals are not well placed": "Take more bootstrap samples.",
    "is far from its prediction": "Check the readings at the times that the warning names.",
    "stay far larger than expected": (
        "Check `sigma` against the sensor's scatter. If it is right, raise `process_noise`, or name the constant that "
        "drifts in `prior`, so that it is tracked."
    ),
    "The observer has not settled": "Check the observer's gains, the model and `sigma`.",
    "The estimator failed": "Read the failed steps' notes. Use `bounds` to stay where the model can be solved.",
    "A late sample was lost": "Give MHE a longer `horizon`, or a Tracker more `memory`.",
    "A tracker imposes only `bounds`": "Give `bounds` that keep the estimates within the model's conditions.",
    "A controller failed in": "Read the notes in the loop's `steps`. If the limits could not be met, relax one.",
}


def next_steps(warnings: Iterable[str]) -> list[str]:
    text = "\n".join(warnings)
    return list(dict.fromkeys(cure for words, cure in CURES.items() if words in text))
