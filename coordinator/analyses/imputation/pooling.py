"""From the fits to the completed data sets to one table, and whether their chains had settled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fedlogit.common.base.schema import Floats
from fedlogit.common.stats import rubin
from fedlogit.common.stats.linalg import aliased_columns
from fedlogit.common.studies.results import Coefficient, TermTest
from fedlogit.coordinator.analyses.fitting.method import Estimate
from fedlogit.coordinator.analyses.results import parameter_table

# Chains this short are correlated from end to end, so R-hat passes 1.1 even when all is well.
_MOST_R_HAT = 2.0
# In standard errors, beyond what chance explains.
_MOST_DRIFT = 0.1
_DRIFT_CYCLES = 3
# A chain keeps about this share of its error in each cycle, so beyond it the cycles are too few.
_MOST_BETWEEN = 0.8


class Pooled:
    def __init__(self, fits: Sequence[Estimate]) -> None:
        first = fits[0]
        self.problem, self._m = first.problem, len(fits)
        df = first.df or max(first.problem.profile.weight - first.fit.parameters, 1)
        own = [fit.fit.dfs for fit in fits if fit.fit.dfs is not None]
        #: Each parameter's degrees of freedom, had no value been missing.
        self._df = np.mean(own, axis=0) if own else np.full(len(first.beta), df)
        self._within = np.mean([fit.covariance for fit in fits], axis=0)
        estimates = np.array([fit.beta for fit in fits])
        self.beta, self.covariance, self._dfs = rubin.pool(estimates, self._within, self._df)

    @property
    def rows(self) -> list[Coefficient]:
        problem, dfs = self.problem, self._dfs.tolist()
        return parameter_table(problem.family, problem.parameters, self.beta, self.covariance, dfs)

    @property
    def between_shares(self) -> Floats:
        """Of each term's variance."""
        return np.asarray(1 - self._within.diagonal() / self.covariance.diagonal())

    @property
    def missing_information(self) -> dict[str, float]:
        shares = rubin.missing_information(self._within, self.covariance, self._dfs)
        return dict(zip(self.problem.labels, shares.tolist(), strict=True))

    def tests(self, columns: Mapping[str, list[int]]) -> list[TermTest]:
        """As in any result, the statistic is F times its degrees of freedom."""
        from scipy.special import fdtrc

        found = []
        for term, at in columns.items():
            block = np.ix_(at, at)
            if at and not aliased_columns(self._within[block]):
                sums = self.beta[at], self._within[block], self.covariance[block]
                f, df = rubin.joint_test(*sums, self._m, float(self._df[at].min()))
                p_value = float(fdtrc(len(at), df if len(at) > 1 else self._dfs[at[0]], f))
                found.append(
                    TermTest(term=term, statistic=f * len(at), df=len(at), p_value=p_value)
                )
        return found


@dataclass(frozen=True)
class Convergence:
    #: The largest of any term, over the second half of the cycles (Gelman and Rubin 1992).
    r_hat: float
    #: The furthest that the chains' mean moved in the last cycles, in standard errors.
    drift: float
    settled: bool


def convergence(trace: Floats, errors: Floats, between_shares: Floats) -> Convergence:
    """`trace` is cycles by chains by terms."""
    from scipy.special import stdtrit

    late, m = trace[len(trace) // 2 :] / errors, trace.shape[1]
    # The floor is for a term that the missing values hardly touch.
    within = late.var(axis=0, ddof=1).mean(axis=0) + 1e-3
    r_hat = np.sqrt(1 - 1 / len(late) + late.mean(axis=0).var(axis=0, ddof=1) / within).max()
    moves = late[-1] - late[-1 - _DRIFT_CYCLES]
    drift = np.abs(moves.mean(axis=0))
    chance = stdtrit(m - 1, 1 - 0.0025 / len(errors)) * moves.std(axis=0, ddof=1) / np.sqrt(m)
    settled = (drift < _MOST_DRIFT + chance).all() and r_hat < _MOST_R_HAT * (1 + 2 / m)
    settled &= between_shares.max() < _MOST_BETWEEN
    return Convergence(max(float(r_hat), 1), float(drift.max()), bool(settled))
