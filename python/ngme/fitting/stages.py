"""The default fit: exact maximum likelihood of the Gaussian form, then stochastic Newton from there."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from ngme import _engine
from ngme.arrays import Bools, Floats
from ngme.cluster.problem import ClusterProblem
from ngme.control import Control
from ngme.fitting import collapse
from ngme.fitting.chart import Chart, ChartSpec
from ngme.fitting.outcome import Outcome, lost_outcome, newton_outcome
from ngme.fitting.start import Starts
from ngme.model.effects import COEFFICIENTS
from ngme.model.problem import LARGE, Problem

NEWTON_CHAINS = 2
ATTEMPTS = 6  # of the stochastic optimiser, each on a finer chart
EXACT_FLOOR, SAMPLED_FLOOR = 1e-4, 1e-3  # see ChartSpec.floor

Placed = TypeVar("Placed", bound=Problem | ClusterProblem)


class Stages(Generic[Placed]):
    def __init__(self, problem: Placed, given: Floats, held: Bools, job: _engine.Job) -> None:
        self.problem, self.job, self._given, self._held = problem, job, given, held
        self._design = design = problem.design
        self._starts = Starts(design, given, held)
        self._candidates, self._spread = self._starts.gaussian(), self._starts.spread
        self._unbounded = False  # then a finer chart would only chase sigma towards zero
        self.timings: list[_engine.Timings] = []
        self.on_chart: Callable[[Chart], None] = lambda chart: None  # told of each stage as it begins
        numbers = design.parameters.numbers(self._candidates[0])
        scales = [
            (name, noise, role)
            for noise in design.noises
            for role in ("sigma", "sigma_normal")
            if (name := noise.name(role)) and role not in noise.bases
        ]
        self._roles = {name: (noise.prefix, role) for name, noise, role in scales}
        self._widest = {name: noise.typical(numbers)["sigma"] for name, noise, _ in scales}
        self._knees = {name: 0.1 * sigma for name, sigma in self._widest.items()}

    def _chart(self, theta: Floats, held: Bools, floor: float) -> Chart:
        chart = Chart(self._design, ChartSpec(theta, held, dict(self._knees), floor, self._spread))
        self.on_chart(chart)
        return chart

    def start(self) -> tuple[Chart, Floats]:
        """A chart and a point in it, for an optimiser that samples or is of first order."""
        theta = self._candidates[0]
        if self._design.sampled and np.isnan(self._given).any():
            theta = self._starts.non_gaussian(self.gaussian_form(), self._knees)
        elif not np.isnan(self._given).any():
            self._knees = {name: 0.3 * sigma for name, sigma in self._widest.items()}
        chart = self._chart(theta, self._held, SAMPLED_FLOOR)
        x = chart.locate(theta)
        tails = [k for (_, role), k in chart.roles.items() if role == "nu"]
        x[tails] = np.maximum(x[tails], np.minimum(0.1, chart.upper[tails]))  # the Gaussian limit is a saddle
        return chart, x

    def gaussian_form(self) -> Floats:
        """Theta near the maximum of the likelihood with every V at h."""
        held, design = self._held.copy(), self._design
        sampled = [noise for noise in design.noises if not noise.noise.fix_V]
        names = [noise.name(role) for noise in sampled for role in ("mu", "nu", "sigma_normal")]
        names += [f"{t.name}.{name}" for t in design.terms for name in t.operator.unidentified_if_gaussian()]
        for name in filter(None, names):
            held[design.parameters.slices[name]] = True
        tolerance = max(0.1, 1e-4 * len(design.observed))  # the non-Gaussian maximum is much further off
        outcome = self._maximize_exact(held, _engine.ExactOptions(tolerance, 200, information=False))
        return outcome.chart.thetas(outcome.x[None, :])[0]

    def _maximize_exact(self, held: Bools, options: _engine.ExactOptions) -> Outcome:
        """A sigma that ends far below its knee is polished again with a lower one."""
        starts, knees, outcomes = self._candidates, dict(self._knees), []
        for _ in range(4):
            chart = self._chart(starts[0], held, EXACT_FLOOR)
            xs = [chart.locate(theta) for theta in starts]
            solution = _engine.maximize_exact(self.problem.parts, chart.engine(), xs, options, self.job)
            self.timings.append(solution.timings)
            outcomes.append(newton_outcome(chart, solution, self.timings))
            if collapse.by_design(self.problem, chart, solution.x, solution.gradient):
                return replace(outcomes[-1], unbounded=True)
            if not self._move_knees(chart, solution) or solution.stop == _engine.Stop.iteration_limit:
                break
            starts = list(chart.thetas(solution.x[None, :]))
        if collapse.still_falling(self._design, chart, solution.x, solution.gradient):
            # There is no maximum to polish, and only the first floor leaves Q well conditioned.
            self._knees, self._unbounded = knees, True
            return replace(outcomes[0], unbounded=True)
        return outcomes[-1]

    def _move_knees(self, chart: Chart, solution: _engine.Solution, factor: float = 0.5) -> bool:
        """Puts each knee at the resolution of its sigma: the root of the standard error of sigma^2.

        True if a sigma near zero had its knee lowered by more than `factor`.
        """
        coarse = False
        for name, role in self._roles.items():
            if (k := chart.roles.get(role)) is None:
                continue
            x, slope, knee = solution.x[k], solution.gradient[k], self._knees[name]
            sharpness = max(math.sqrt(abs(solution.information[k, k])), abs(slope), 1e-6)
            resolution = knee * math.exp(x) * math.sqrt(2 / sharpness)
            self._knees[name] = min(resolution, max(self._widest[name], knee * math.exp(x)))
            coarse |= x < 0.01 and resolution < factor * knee
        return coarse

    def newton(self, control: Control, tolerance: float, seed: int) -> Outcome:
        if not self._design.sampled:
            options = _engine.ExactOptions(1e-7, control.iterations or 200, information=True)
            return self._maximize_exact(self._held, options)
        chart, x = self.start()
        outcomes: list[Outcome] = []
        settled = False  # whether a lower floor had little left to gain
        for attempt in range(ATTEMPTS):
            settings = _engine.NewtonOptions(
                tolerance=tolerance,
                iterations=control.iterations or 100,
                chains=control.n_parallel_chain or NEWTON_CHAINS,
                burn_in=8 if control.burnin is None else control.burnin,
                seed=seed + attempt,
                hurry=float(np.clip(self.problem.size / LARGE, 1, 10)),
            )
            if spare := collapse.spare_responses(self.problem, chart):
                chart.raise_floor(collapse.ROLE, collapse.GUARD)
            solution = self._maximize_stochastic(chart, x, settings)
            if not np.isfinite(solution.x).all():
                last = outcomes[-1] if settled else lost_outcome(chart, [x, *solution.path], self.timings)
                return replace(last, unbounded=self._unbounded)
            outcomes.append(newton_outcome(chart, solution, self.timings))
            theta = chart.thetas(solution.x[None, :])[0]
            slope = collapse.slope(chart, solution.x, solution.gradient)
            if spare and solution.x[k := chart.roles[collapse.ROLE]] <= chart.lower[k]:
                pull = -slope - spare  # of the other responses; it falls with sigma^2
                if pull < 0.5 or self._unbounded or attempt == ATTEMPTS - 1:
                    return self._without_measurement_noise(theta, settings)
                self._knees[chart.coordinates[k].parameter] *= 0.5 / math.sqrt(max(pull, 1))
            elif self._unbounded:
                return replace(outcomes[-1], unbounded=True)
            elif not self._refine_units(chart, solution):
                break
            settled = abs(slope) < tolerance
            chart = self._chart(theta, self._held, SAMPLED_FLOOR)
            x = chart.locate(theta)
        if collapse.still_falling(self._design, outcomes[-1].chart, solution.x, solution.gradient):
            return replace(outcomes[0], unbounded=True)
        return outcomes[-1]

    def _maximize_stochastic(
        self, chart: Chart, x: Floats, settings: _engine.NewtonOptions
    ) -> _engine.Solution:
        self.problem.release_memory()
        solution = _engine.maximize_stochastic(self.problem.parts, chart.engine(), x, settings, self.job)
        self.timings.append(solution.timings)
        return solution

    def _without_measurement_noise(self, theta: Floats, settings: _engine.NewtonOptions) -> Outcome:
        """Maximises over the other parameters, with that sigma at its floor."""
        chart = self._chart(theta, self._held, SAMPLED_FLOOR)
        x, k = chart.locate(theta), chart.roles[collapse.ROLE]
        x[k] = chart.lower[k]
        solution = self._maximize_stochastic(Chart(self._design, chart.spec, collapse.ROLE), x, settings)
        if not np.isfinite(solution.x).all():
            return replace(lost_outcome(chart, [x], self.timings), unbounded=True)
        x = np.where(np.arange(len(x)) == k, x, solution.x)
        return replace(newton_outcome(chart, solution, self.timings), x=x, unbounded=True)

    def _refine_units(self, chart: Chart, solution: _engine.Solution) -> bool:
        """Whether the chart proved far too coarse, as when an outlier inflated the Gaussian form's scales."""
        effects = int(np.count_nonzero(~self._held[self._design.parameters.slices[COEFFICIENTS]]))
        per_observation = np.abs(np.diag(solution.information)[:effects]) / len(self._design.observed)
        sharpness = math.sqrt(per_observation.max(initial=1.0))
        self._spread /= sharpness
        return self._move_knees(chart, solution, factor=0.2) or sharpness > 50

    def unfitted(self) -> Outcome:
        """The starting values, all held."""
        chart, nothing = self._chart(self._candidates[0], np.ones_like(self._held), EXACT_FLOOR), np.zeros(0)
        reason = "Nothing was estimated: the parameters are at their starting values."
        paths = np.zeros((1, 1, 0))
        return Outcome(
            chart, nothing, np.zeros((0, 0)), None, 0.0, False, reason, "", nothing, paths, paths[0], []
        )
