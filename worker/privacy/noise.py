"""A site's share of the noise."""

from fedlogit.common.privacy.accounting import require_opendp, site_scale
from fedlogit.worker.privacy.bounded import Bounded


def with_noise(found: Bounded, rho: float, sites: int) -> list[int]:
    """Adds discrete Gaussian noise, drawn exactly and from the system's randomness by OpenDP."""
    require_opendp()
    from opendp.domains import atom_domain, vector_domain
    from opendp.measurements import make_gaussian
    from opendp.metrics import l2_distance
    from opendp.mod import enable_features

    enable_features("contrib")
    integers = vector_domain(atom_domain(T="i64"))
    sample = make_gaussian(integers, l2_distance(T="f64"), site_scale(rho, sites))
    noise = sample([0] * len(found.values))
    return [int(value) + int(drawn) for value, drawn in zip(found.values, noise, strict=True)]
