"""A chain that also moves the hyperparameters θ, carrying the field along.

In the coordinates z that the Gaussian fit at θ whitens, θ and z are nearly independent. One
transition is a move of θ with z held still, which costs a factorisation, then several cheap
GI-MALA steps in z.
"""

import math
from contextlib import suppress

import numpy as np

from ..kernels.loop import VALUE, Plan
from ..kernels.point import POSITION
from ..kernels.walker import Draws, joined_tallies
from ..latent.approximation import Approximation
from ..latent.frames import WhitenedFrame
from ..latent.prior import Target
from ..latent.start import Start, carried, log_density
from ..record import DrawRecord
from ..tuning.gamma import GammaTuner
from ..tuning.pace import steps_guessed
from ..tuning.refit import refit_covariance, refit_mean
from ..tuning.search import Gaussian
from ..tuning.windows import Window
from .base import Settings
from .field import FieldChain

_TARGET_ACCEPT = 0.3  # With no gradient, bold moves pay better than frequently accepted ones.
_SHORT_MOVE_SHARE = 0.15
_MONITORED_SITES = 32


class HyperChain(FieldChain):
    early_steps = 2

    def __init__(
        self, settings: Settings, target: Target, start: Start, rng: np.random.Generator
    ) -> None:
        super().__init__(settings, target, start, rng)
        assert start.hyper is not None
        self._use_fit(start.hyper)
        self._tries = np.full(target.n_hyper, 2.0)
        self._squared_jumps = np.full(target.n_hyper, 0.3)
        self.hyper_gamma = GammaTuner(_TARGET_ACCEPT, None)
        self.n_checked = 4 + 2 * target.n_hyper
        self._failures = 0
        self._degrees = 3.0 + target.n_hyper
        offset = self.hyper.covariance.colour(rng.standard_normal(target.n_hyper))
        floor = carried(target, self.terms, self.theta, self.walker.position)[0] - 10 - offset.size
        for length in 0.5 ** np.arange(6):
            if self._go_if_above(self.theta + length * offset, floor) > floor:
                break

    def _go_if_above(self, theta: np.ndarray, floor: float) -> float:
        with np.errstate(all="ignore"):
            value, found = carried(self.target, self.terms, theta, self.walker.position)
        if found and value > floor:
            prior, approximation, self.density = found
            self._adopt(prior, WhitenedFrame(approximation))
            self.walker.forget()
        return value

    def _field_value(self) -> float:
        if self.walker.is_fresh:
            self.walker.locate(self.proposal, self.density)
        return self.walker.state.scalars[VALUE]

    def _value(self) -> float:
        assert isinstance(self.frame, WhitenedFrame)
        return self._field_value() + self.frame.approximation.log_volume + self.prior.log_weight

    def _log_reference(self, theta: np.ndarray) -> tuple[float, float]:
        """The Student-t fit's log density, and the squared distance from its centre."""
        white = self.hyper.covariance.whiten(theta - self.hyper.mean)
        distance = float(white @ white)
        return -0.5 * (self._degrees + theta.size) * math.log1p(distance / self._degrees), distance

    def _move_hyperparameters(self, rng: np.random.Generator) -> np.ndarray:
        """GI-RWM made reversible for a Student-t, whose tails the chain cannot stick beyond.

        Returns the move's estimate of θ's mean: θ + H₁/ᾱ − H₂.
        """
        theta, tuned = self.theta, self.hyper_gamma.value
        short = rng.random() < _SHORT_MOVE_SHARE
        gamma = tuned / 4 if short else tuned
        reference, distance = self._log_reference(theta)
        # The t is a scale mixture of Gaussians: draw the scale given θ, then move as GI-RWM does.
        variance = (self._degrees + distance) / rng.chisquare(self._degrees + theta.size)
        noise = self.hyper.covariance.colour(rng.standard_normal(theta.size))
        noise *= math.sqrt(variance * gamma * (2 - gamma))
        proposed = theta + gamma * (self.hyper.mean - theta) + noise
        level = self._value() - reference + self._log_reference(proposed)[0]
        value = self._go_if_above(proposed, level - rng.standard_exponential())
        accept = math.exp(min(0.0, value - level))
        self._failures += value == -np.inf
        usual = max(self.hyper_gamma.accept, 0.05)
        if self.tuning and not short:
            self.hyper_gamma.update(accept, 1)
        return theta + (accept / usual * (proposed - theta) - noise) / tuned

    def _move_with_the_prior(self, rng: np.random.Generator) -> None:
        """A random walk in one element of θ with u held still, as often as it proves useful.

        Where the likelihood saturates, as in the tail of a classifier's amplitude, the site terms
        are far too confident, and this move goes where the other cannot.
        """
        gains = self._squared_jumps / self._tries
        if rng.random() > 0.1 + 3 * gains.max():
            return
        weights = np.cumsum(gains + 0.01)
        element = int(np.searchsorted(weights, rng.random() * weights[-1]))
        jump = rng.standard_normal() * 4 ** rng.uniform(-0.5, 1)
        theta = self.theta.copy()
        theta[element] += jump * self._hyper_deviations[element]
        whitened = self._whitened()
        level = self._field_value() + self.prior.log_weight - rng.standard_exponential()
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            prior = self.target.condition(theta)
            density = self.target.density(prior)
            if log_density(density, prior.factor, whitened) + prior.log_weight > level:
                self._adopt(prior, WhitenedFrame(Approximation(prior.factor, self.terms)))
                self.density = density
                self.walker.place(self.frame.position(whitened))
        if self.tuning:
            self._tries[element] += 1
            self._squared_jumps[element] += jump**2 * (self.theta is theta)

    def _use_fit(self, fit: Gaussian) -> None:
        self.hyper = fit
        self._hyper_deviations = np.sqrt(fit.covariance.matrix().main_diagonal())

    def draw(self, rng: np.random.Generator, undisturbed: int) -> tuple[np.ndarray, DrawRecord]:
        self._failures = 0
        positions, record = super().draw(rng, undisturbed)
        return positions, record._replace(n_nonfinite=record.n_nonfinite + self._failures)

    def _advance(
        self, plan: Plan, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, Draws]:
        """One draw at a time, since a position means nothing without its θ."""
        field_steps = min(200, math.ceil(1.5 * steps_guessed(self.gamma.value, self.gamma.accept)))
        theta_sum, field_sum, tallies = np.zeros(self.theta.size), np.zeros(1), []
        for _ in range(plan.transitions):
            before = self.theta
            theta_sum += self._move_hyperparameters(rng)
            self._move_with_the_prior(rng)
            if not self.tuning:
                self.alarms.watch_hyperparameters(self.theta is not before)
            draws = self._run(plan._replace(transitions=field_steps), 1, rng)
            tallies.append(draws.tallies[0])
            if self.tuning:
                self._window.add(self._monitored())
            vectors = draws.vectors[:, 0]
            if self.settings.record:
                vectors[2] = self._located()
                vectors[3] += vectors[2]
                vectors = self._report(vectors)
                field_sum = field_sum + vectors[3]
        positions = draws.points[:, POSITION]
        if self.tuning:
            self._sample_curvature(positions)
        if self.settings.record:
            vectors[3] = field_sum / plan.transitions - vectors[2]
            vectors[2] = self._reported_variance(draws)
            for_theta = np.zeros((4, self.theta.size))
            for_theta[3] = theta_sum / plan.transitions - self.theta
            vectors = np.concatenate([for_theta, vectors], axis=1)
        return positions, draws._replace(
            vectors=vectors[:, None], tallies=joined_tallies(tallies)[None]
        )

    def _monitored(self) -> np.ndarray:
        arguments, cheap = self._arguments(self.walker.position), self.target.n_cheap
        sites = arguments[cheap :: max(1, (arguments.size - cheap) // _MONITORED_SITES)]
        return np.concatenate([self.theta, arguments[:cheap], sites])[None, None]

    def _observe(self, trail: np.ndarray) -> None:
        """The pilot moves the field alone, so it says nothing about θ."""

    def _guess_steps(self) -> float:
        return steps_guessed(self.hyper_gamma.value, self.hyper_gamma.accept) / 2

    def _is_exact(self) -> bool:
        return False

    def _refit(self, window: Window, rng: np.random.Generator) -> bool:
        thetas = window.states()[:, 0, : self.theta.size]
        moves = window.transitions * self.hyper_gamma.value * self.hyper_gamma.accept
        if np.ptp(thetas, axis=0).all():
            mean, covariance = self.hyper
            mean = refit_mean(mean, covariance, thetas)
            if moves > 10 + 2 * self.theta.size:
                covariance = refit_covariance(covariance, thetas, None)
            self._use_fit(Gaussian(mean, covariance))
            self.hyper_gamma.loosen()
        return super()._refit(window, rng)

    def stop_tuning(self) -> None:
        self.hyper_gamma.freeze()
        super().stop_tuning()
