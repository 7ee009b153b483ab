"""Which version of a live model a result is, and how old."""

from datetime import datetime

from fedlogit.common.studies.results import StudyResult
from fedlogit.report.numbers import counted


def in_words(days: float) -> str:
    if days < 1 / 24:
        return "under an hour"
    return counted(int(days * 24), "hour") if days < 1 else counted(int(days), "day")


def version_name(found: StudyResult) -> str:
    """As in "risk@12". Empty for a model that is not live."""
    return f"{found.study}@{found.posterior.version}" if found.posterior else ""


def sentence(found: StudyResult, now: float) -> str:
    """For whoever predicts with a live model, which may have been saved long ago."""
    assert found.posterior is not None
    said = f"Version {found.posterior.version} of the live model {found.study}"
    here, history = found.at_site, found.posterior.history
    if here and found.site_effects:
        said += f", with the baseline of {here.site}"
    time = here.received if here else history[-1].time if history else ""
    try:
        days = (now - datetime.fromisoformat(time).timestamp()) / 86_400
    except ValueError:
        return f"{said}."
    did = "It was received" if here else "It was published"
    if days < -1:
        return f"{said}. {did} on {time[:10]}, which by this machine's clock is yet to come."
    return f"{said}. {did} on {time[:10]}, so it is {in_words(days)} old."
