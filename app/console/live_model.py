"""A site's page of a live model: the copy that it holds, and how well that has predicted here."""

import time
from dataclasses import replace
from typing import Any

from flask import Blueprint, abort, render_template
from markupsafe import Markup

from fedlogit.common.runtime.audit import timestamp
from fedlogit.common.runtime.store import Store
from fedlogit.console import results
from fedlogit.federation.home import Home
from fedlogit.federation.operating import site_models, studies
from fedlogit.report import age, content, over_time, page, svg
from fedlogit.report.content import Column
from fedlogit.report.numbers import fixed
from fedlogit.worker.explorer import site_model


def listed(store: Store) -> list[dict[str, Any]]:
    """A line for each model that the site holds, the newest first."""
    return [
        {
            "run": each.run, "name": each.study.name, "version": each.versions[-1][0],
            "received": timestamp(each.versions[-1][1]), "ended": store.get(f"closed/{each.run}"),
        }
        for each in reversed(site_model.site_models(store))
    ]  # fmt: skip


def add_page(routes: Blueprint, home: Home) -> None:
    @routes.get("/model/<run>")
    def live_model(run: str) -> str:
        with studies.view_of(home) as store, store.snapshot():
            model = site_models.of_run(store, run) or abort(404, "This site holds no such model.")
            found = site_models.result(store, model, home.name)
            periods, briers = site_models.own_calibration(store, run)
        table = content.period_table(periods)
        scores = Column("Brier score", [fixed(each, 3) for each in briers])
        table = replace(table, columns=[*table.columns, scores], title="")
        picture = over_time.calibration(periods, narrow=True)
        return render_template(
            "live_model.html.j2", name=found.study, age=age.sentence(found, time.time()),
            warnings=found.warnings, scores=periods and Markup(page.console_table(table)),
            picture=picture, drawing=picture and svg.inline(picture), **results.shown(found),
        )  # fmt: skip
