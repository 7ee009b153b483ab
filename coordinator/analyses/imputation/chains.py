"""Data augmentation (Tanner and Wong 1987), with all chains and regressions in each exchange.

In a cycle the sites draw the missing values, and send each regression's sums. One Newton step
then gives its estimate, and the next parameters are drawn around that.
"""

import numpy as np

from fedlogit.common.base.limits import MAX_PAYLOAD_BYTES
from fedlogit.common.base.schema import Floats
from fedlogit.common.errors import InputError
from fedlogit.common.models.base import get_family
from fedlogit.common.queries.imputation import ImputationCycle
from fedlogit.common.stats.newton import Sums
from fedlogit.common.studies.features import WORKING_AHEAD
from fedlogit.common.studies.imputation import TALLIES, Regression
from fedlogit.common.wire.ring import STANDARD
from fedlogit.coordinator.analyses.fitting.problem import Problem
from fedlogit.coordinator.analyses.imputation.survey import Gaps
from fedlogit.coordinator.engine.routine import Routine, both, together

# The chains' mean moves on by this share of its last step (Nesterov 1983). Where three quarters of
# the information is missing, that does the work of twice the cycles. The last ones go without.
_MOMENTUM, _PLAIN_CYCLES = 0.5, 2
# Chains that are quiet in this cycle or a later one take only a few more. Very few chains can be
# quiet by chance.
_QUIET, _FIRST_LOOK, _CLOSING_CYCLES, _ENOUGH_CHAINS = 0.5, 4, 3, 5
# Weak priors keep the draws finite where a level predicts perfectly. The first is for log odds.
_LEVEL_SD, _RIDGE = 3.0, 1e-3
_LONGEST_STEP = 2.0
# The SD of the sites' intercepts: a prior guess that is worth one site, and that of fixed effects.
_BETWEEN, _FLAT = 0.5, 10.0


class Chains:
    def __init__(self, problem: Problem, gaps: Gaps) -> None:
        context = problem.context
        profile, timed = problem.profile, problem.family.several_columns
        plan = gaps.plan.with_outcome(profile.mean[-1], profile.sd[-1], timed=timed)
        self._problem, self._plan, self._study = problem, plan, context.study
        self._links = plan.regressions(context.design)
        self._size = sum(link.size for link in self._links)
        if self._size * STANDARD.width > MAX_PAYLOAD_BYTES:
            raise InputError(
                "the imputation model is too large for a message; use fewer terms, or list some "
                "incomplete variables in `complete_cases`"
            )
        #: A row for each chain: the parameters that were drawn last.
        self.draws = np.empty((0, 0))
        self._random = np.random.default_rng(self._study.seed)
        # Guarded studies and site effects spend more exchanges on other things.
        self.cycles = 12 if context.guarded or self._study.site_model else 14
        # What a site lacks altogether settles slowly, in ways that the coefficients may not show.
        absent = any(gaps.absent.values())
        enough = (self._study.impute or 0) >= _ENOUGH_CHAINS
        self._may_stop = WORKING_AHEAD in context.features and enough and not absent

    def run(self) -> Routine[Floats]:
        """The study's coefficients on each completed data set, by cycle and chain."""
        context, outcome = self._problem.context, self._links[-1]
        coefficients = slice(outcome.at.start, outcome.at.stop - 2)
        draws = modes = self._start()
        trace: list[Floats] = []
        while (cycle := len(trace)) < self.cycles:
            context.announce("imputing")
            asked = self._totals(cycle, draws, modes)
            if cycle:
                totals = yield from asked
            else:
                totals, start = yield from both(asked, self._problem.warm_start())
            last, (modes, draws, errors) = modes, self._step(modes, totals)
            if self._may_stop and cycle >= _FIRST_LOOK and self._quiet(last, modes, errors):
                self.cycles = min(self.cycles, cycle + 1 + _CLOSING_CYCLES)
            if not cycle:
                modes[:, coefficients] = draws[:, coefficients] = start
            elif cycle < self.cycles - 1 - _PLAIN_CYCLES:
                draws += _MOMENTUM * (modes - last).mean(axis=0) * self._hurried()
            trace.append(modes[:, coefficients])
        self.draws = draws
        return np.array(trace)

    def _quiet(self, last: Floats, modes: Floats, errors: Floats) -> bool:
        """Whether the chains agree on every coefficient, and their mean has all but stopped.

        In a coefficient's standard errors, the variance between chains nears the odds of its
        missing information, whose share is also that of its error which a chain keeps in a cycle.
        """
        unit, watched = errors.mean(axis=0), self._hurried()
        between = (last.var(axis=0, ddof=1) + modes.var(axis=0, ddof=1)) / 2 / unit**2
        drift = (modes - last).mean(axis=0) / unit
        return bool(((between + drift**2) * watched).max() < _QUIET)

    def _start(self) -> Floats:
        start = np.zeros(self._links[-1].at.stop)
        shares = [
            variable.shares[level] / (variable.shares[0] + sum(variable.shares[level:]))
            for variable, _ in self._plan.incomplete
            for level in range(1, len(variable.shares))
        ]
        levels = (link for link in self._links if get_family(link.family).binary)
        for link, share in zip(levels, shares, strict=False):
            start[link.at.start] = np.log(share / (1 - share))
        for link in self._links:
            start[link.at.stop - 1] = np.log(_FLAT if self._is_fixed(link) else _BETWEEN)
        return np.tile(start, (self._study.impute or 0, 1))

    def _is_fixed(self, link: Regression) -> bool:
        return link.target is None and self._study.site_model == "fixed"

    def _hurried(self) -> Floats:
        """A site's own intercept takes up any change in the pooled one, and its SD is noisy."""
        hurried = np.ones(self._links[-1].at.stop)
        for link in self._links if self._study.site_model else ():
            hurried[[link.at.start, link.at.stop - 1]] = 0
        return hurried

    def _totals(self, cycle: int, draws: Floats, modes: Floats) -> Routine[Floats]:
        most = MAX_PAYLOAD_BYTES // (STANDARD.width * max(self._size, 2 * draws.shape[1]))
        # Matched values jump further than drawn ones. Keeping them in the last cycle makes that a
        # second Newton step on them, which spares the fits an exchange.
        matches = any(variable.matched for variable in self._plan.variables)
        matching = not (matches and cycle == self.cycles - 1)

        def some(first: int) -> Routine[Floats]:
            at = slice(first, first + most)
            query = ImputationCycle(
                plan=self._plan, cycle=cycle, first=first, draws=draws[at], modes=modes[at],
                matching=matching,
            )  # fmt: skip
            return self._problem.context.ask(query)

        totals = yield from together(map(some, range(0, len(draws), most)))
        return np.concatenate(totals).reshape(len(draws), -1)

    def _ridge(self, link: Regression) -> Floats:
        if link.target is None:
            profile, basis = self._problem.profile, self._problem.basis
            design, levels = self._problem.context.design, np.zeros(link.width)
            for j in filter(profile.is_binary, range(design.intercept, len(design.names))):
                levels[design.places([j])] = 1 / basis.scale[j] ** 2
        else:
            widths = [variable.width for variable in self._plan.variables]
            levels = np.repeat([bool(v.shares) for v in self._plan.variables], widths)
            levels = np.append(0, levels)[: link.width]
        if get_family(link.family).linear:
            return np.full(link.width, 1e-8)
        return np.asarray(_RIDGE + levels / _LEVEL_SD**2)

    def _step(self, modes: Floats, totals: Floats) -> tuple[Floats, Floats, Floats]:
        """The next modes, and given each data set a posterior draw and the coefficients' SDs."""
        errors = np.full_like(modes, np.inf)
        random, found, drawn = self._random, modes.copy(), modes.copy()
        ends = np.cumsum([link.size for link in self._links])
        for link, own in zip(self._links, np.split(totals.copy(), ends[:-1], axis=1), strict=True):
            p, (beta, _, between), ridge = link.width, link.split(modes), self._ridge(link)
            rows, squares, sites = own[:, -TALLIES:].T
            if not rows.any():
                continue
            if link.target is None:
                own[:, :-TALLIES] = [
                    self._problem.family.for_step(Sums.from_vector(sums, p), at).to_vector()
                    for sums, at in zip(own[:, :-TALLIES], beta, strict=True)
                ]
            information = np.zeros((len(own), p, p))  # eigh reads only the lower half
            information[:, np.tri(p, dtype=bool)] = own[:, 1 + p : -TALLIES]
            values, axes = np.linalg.eigh(information + np.diag(ridge))
            root = axes / np.sqrt(np.maximum(values, ridge.min()))[:, None]
            score = own[:, 1 : 1 + p] - ridge * beta
            step = (root @ (root.mT @ score[:, :, None]))[:, :, 0]
            sd = spread = np.ones(len(own))
            if get_family(link.family).linear:
                df = np.maximum(rows - p, 1)
                residual = np.maximum(own[:, 0] - np.vecdot(step, score), 1e-10 * rows)
                spread, sd = np.sqrt(residual / df), np.sqrt(residual / random.chisquare(df))
            else:
                # About the root mean square of the change in the linear predictor.
                moved = np.sqrt(np.vecdot(step, score) / (information.max(axis=(1, 2)) + 1))
                step *= (_LONGEST_STEP / np.maximum(moved, _LONGEST_STEP))[:, None]
            if sites.any() and not self._is_fixed(link):
                prior = _BETWEEN**2
                between = np.sqrt((squares + prior) / random.chisquare(np.rint(sites) + 1))
            noise = sd[:, None] * np.vecdot(root, random.standard_normal(beta.shape)[:, None])
            noise[:, 0] *= not self._is_fixed(link)  # each site draws its whole intercept
            found[:, link.at] = np.column_stack([beta + step, np.log(spread), np.log(between)])
            drawn[:, link.at] = np.column_stack([beta + step + noise, np.log(sd), np.log(between)])
            errors[:, link.at.start : link.at.start + p] = spread[:, None] * np.linalg.norm(
                root, axis=2
            )
        return found, drawn, errors
