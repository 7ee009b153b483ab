"""`contrast` and `lrt`: comparisons from a saved result, which ask nothing of the sites."""

import json as json_text
from pathlib import Path
from typing import Annotated

import typer

from fedlogit.cli.output import Json
from fedlogit.common.errors import InputError


def contrast(
    result: Annotated[Path, typer.Argument(metavar="RESULT.json", help="A saved model or plan.")],
    contrasts: Annotated[
        list[str], typer.Argument(metavar="CONTRAST...", help='Such as "arm + arm:sex".')
    ],
    analysis: Annotated[
        str | None, typer.Option(metavar="NAME", help="The analysis, if the result is a plan's.")
    ] = None,
    json: Json = False,
) -> None:
    """Estimate sums, differences and multiples of a saved model's coefficients."""
    from fedlogit.common.base.spelling import hint, quoted
    from fedlogit.common.base.typed_files import read_json
    from fedlogit.coordinator.analyses.comparisons.contrasts import contrast as estimated
    from fedlogit.report import comparisons, text
    from fedlogit.results.plan_result import is_saved_plan
    from fedlogit.results.table_one import read_found

    document = read_json(result)
    if is_saved_plan(document.data) != (analysis is not None):
        raise InputError("give --analysis for the result of a plan, and for no other")
    if analysis is not None:
        known = document.data["analyses"]
        if not (isinstance(known.get(analysis), dict) and "formula" in known[analysis]):
            raise InputError(f"the plan has no result {quoted(analysis)}{hint(analysis, known)}")
        document = type(document)(known[analysis], document.where)
    found = read_found(document)
    rows = [estimated(found, each) for each in contrasts]
    table = comparisons.contrasts(found, rows)
    assert table
    dumped = {"contrasts": [row.model_dump(mode="json") for row in rows]}
    print(json_text.dumps(dumped, indent=2) if json else text.tables([table], ()))


def lrt(
    result: Annotated[Path, typer.Argument(metavar="RESULT.json", help="A saved plan.")],
    first: Annotated[str, typer.Argument(metavar="NAME", help="An analysis of the plan.")],
    second: Annotated[str, typer.Argument(metavar="OTHER", help="One with more or fewer terms.")],
    json: Json = False,
) -> None:
    """The likelihood ratio test between two nested analyses of a saved plan."""
    from fedlogit.report import comparisons, text
    from fedlogit.results.plan_result import PlanResult

    test = PlanResult.load(result).likelihood_ratio_test(first, second)
    table = comparisons.ratio_tests({"": test})
    assert table
    print(test.model_dump_json(indent=2) if json else text.tables([table], ()))


def register(app: typer.Typer) -> None:
    app.command()(contrast)
    app.command()(lrt)
