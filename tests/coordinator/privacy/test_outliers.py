"""A private fit warns where the weights may have moved it, and pays for knowing that."""

import numpy as np
from scipy.special import expit

from fedlogit.common.privacy.accounting import WHOLE
from fedlogit.common.studies.features import PRIVATE_OUTLIERS, offered
from fedlogit.common.studies.study import Study
from support import direct
from support.private import seeded_noise


def fitted(formula, monkeypatch):
    random, n, shares, real = np.random.default_rng(0), 30_000, [], direct.noisy_sum
    marker = random.lognormal(size=n).clip(0.01, 100)
    y = random.random(n) < expit(-1.5 + 0.8 * np.log(marker))
    study = Study(formula=formula, variables={"marker": {"range": (0.01, 100)}}, epsilon=1)

    def recording(site, function, share, **arguments):
        shares.extend([(function, share)] * (site.name == "s0"))
        return real(site, function, share, **arguments)

    with seeded_noise(), monkeypatch.context() as patch:
        patch.setattr(direct, "noisy_sum", recording)
        found = direct.run_directly(
            study, *({"y": y[i::3], "marker": marker[i::3]} for i in range(3))
        )
    return [warning for warning in found.warnings if "weighted down" in warning], shares


def test_a_skewed_marker_is_named_and_its_logarithm_is_not(monkeypatch):
    (warning,), shares = fitted("y ~ marker", monkeypatch)
    assert "marker" in warning and "logarithm" in warning
    assert dict(shares)["private_outliers"] == WHOLE // 100
    assert sum(share for _, share in shares) <= WHOLE
    assert not fitted("y ~ log(marker)", monkeypatch)[0]


def test_a_site_of_the_release_is_not_asked(monkeypatch):
    monkeypatch.setattr(direct, "offered", lambda: set(offered()) - {PRIVATE_OUTLIERS})
    warnings, shares = fitted("y ~ marker", monkeypatch)
    assert not warnings and "private_outliers" not in dict(shares)
