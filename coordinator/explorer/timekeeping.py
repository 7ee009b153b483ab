"""Which day it is for a study that forgets. No single wrong clock may age the model."""

from collections.abc import Mapping

from fedlogit.common.wire.calendar import ERA_HALF_LIVES, SLACK_DAYS, Calendar, spelled
from fedlogit.coordinator.explorer.sites import SiteState


def agreed_day(today: int, own: int, sites: Mapping[str, SiteState]) -> int:
    """`own` is the coordinator's day. It counts if it is the next one, or if a site bears it out.

    What a site last said may be old, so a step back also needs that no site has said a later day.
    """
    if abs(own - today) <= SLACK_DAYS:
        return max(own, today)
    standings = (peer.standing for peer in sites.values() if not peer.revoked)
    days = [each.day for each in standings if each and each.day is not None]
    borne_out = any(abs(day - own) <= SLACK_DAYS for day in days)
    return own if borne_out and (own > today or max(days) <= own + SLACK_DAYS) else today


def moved_to(calendar: Calendar, day: int, half_life: float, *, may_begin_era: bool) -> Calendar:
    """If a new era has to wait for too long, the date waits with it."""
    moved = calendar.model_copy(update={"today": day})
    due = int(moved.half_lives(half_life) // ERA_HALF_LIVES)
    if due > 0 and may_begin_era:
        return moved.model_copy(update={"era": calendar.era + due})
    return moved if due < 2 else calendar


def clock_warnings(calendar: Calendar, own: int) -> list[str]:
    if abs(own - calendar.today) <= SLACK_DAYS:
        return []
    return [
        f"The coordinator's clock says {spelled(own)}, but the model stays as of "
        f"{spelled(calendar.today)} until a site's clock agrees and the key holders have opened "
        "what was sent. If the coordinator's clock is wrong, set it."
    ]
