"""Random intercepts for groups, and a linear model's for sites, against lme4."""

import numpy as np
import polars as pl
import pytest
from scipy.special import gammaln, xlogy

import fedlogit
from fedlogit.common.errors import FitError, InputError
from fedlogit.common.formulas.formula import parse
from fedlogit.common.intake.checks import check_study
from fedlogit.common.studies.features import later_analyses
from fedlogit.common.studies.study import Study
from support.centres import OUTCOMES, fit
from support.cohorts import errors, estimates
from support.data import shared
from support.visits import visits

VISITS, ALIKE, APART = visits(), visits(sd=0, seed=1), visits(sd=3, seed=2)
LINEAR, FIXED = {"family": "gaussian"}, {"site_effects": "fixed"}
POISSON, RATE = {"family": "poisson"}, "k ~ x + b + offset(log(t))"

# lme4 1.1-31, with paste(site, patient) as the group, factor(site) for fixed sites, nAGQ = 25 and
# tolPwrss = 1e-13. Its optimum was refined by Newton steps on its own deviance function, and
# glmer's errors are from that function's Hessian. Each has the estimates, their errors, and then
# the SD with either the residual SD, the REML criterion and the AIC, or glmer's -2 logLik.
LME4 = {
    "linear, sites far apart": (
        (2.5600852313, 0.22171980416, -3.6831457823),
        (2.0706310507, 0.028150059355, 0.73252299455),
        (2.5193689774, 8.7055762579, 4234.8413974, 4244.8413974),
    ),
    "linear": (
        (1.810317622, 0.14915592227, -2.5604473042),
        (0.52467817221, 0.0084271535686, 0.55705278979),
        (2.9685023725, 1.9052784186, 2687.442058, 2697.442058),
    ),
    "linear, sites": (
        (2.7776204833, 0.13287914485, -2.9039423697),
        (0.59444659591, 0.01148657242, 0.31601191603),
        (0, 3.4619942051, 3039.882351, 3049.882351),
    ),
    "linear, fixed sites": (
        (1.4260680724, 0.14930661302, -2.5798913435),
        (0.65457663074, 0.0084379574526, 0.56036517499),
        (2.9766990219, 1.9046421607, 2684.2629502, 2698.2629502),
    ),
    "linear, alike": (
        (0.38101793374, 0.15614386224, -1.8974523967),
        (0.30955532316, 0.0059071715731, 0.16838719774),
        (0, 1.9953826327, 2436.534658, 2446.534658),
    ),
    "logistic": (
        (-2.4635564812, 0.044903635637, -0.85475387731),
        (0.49538180078, 0.009306048311, 0.29326739648),
        (1.0005779723, 711.49439925),
    ),
    "logistic, fixed sites": (
        (-2.6529443245, 0.04501752323, -0.8757413446),
        (0.55382511777, 0.0093687516054, 0.29603263934),
        (1.0053260393, 709.84895194),
    ),
    "logistic, far apart": (
        (-1.156954612, 0.036188751163, -0.6741449288),
        (0.75366123179, 0.013353922016, 0.59282030915),
        (2.9391615615, 625.24652096),
    ),
    "logistic, alike": (
        (-3.0251666828, 0.049959116582, -0.34802608765),
        (0.38972349114, 0.0072313157264, 0.18695774363),
        (0, 690.27117181),
    ),
    "counts": (
        (-2.4505471167, 0.044396911585, -0.85769605583),
        (0.18215484225, 0.0026583489521, 0.21212224424),
        (1.0134361047, 832.63473811),
    ),
    "counts, fixed sites": (
        (-2.6277954486, 0.044517703466, -0.86341662021),
        (0.23365594511, 0.0026612026841, 0.21286707903),
        (1.0106163285, 831.07989917),
    ),
    "counts, rows": (
        (-2.001426466, 0.035656585026, -0.96028207887),
        (0.24068789592, 0.0044381752021, 0.13282748185),
        (0.99535689884, 1118.7782546),
    ),
    "opt": (
        (3124.4145925, 35.525775328, 2.0449639011),
        (121.57412962, 47.93511247, 4.3461080925),
        (61.794271138, 681.60438448, 12829.77238, 12839.77238),
    ),
}
CASES = {
    "linear": ("z ~ x + b + (1 | patient)", VISITS, LINEAR),
    "linear, alike": ("z ~ x + b + (1 | patient)", ALIKE, LINEAR),
    "linear, fixed sites": ("z ~ x + b + (1 | patient)", VISITS, LINEAR | FIXED),
    "linear, sites": ("z ~ x + b + (1 | site)", VISITS, LINEAR),
    "linear, sites far apart": ("z ~ x + b", APART, LINEAR | {"site_effects": "random"}),
    "logistic": ("y ~ x + b + (1 | patient)", VISITS, {}),
    "logistic, alike": ("y ~ x + b + (1 | patient)", ALIKE, {}),
    "logistic, far apart": ("y ~ x + b + (1 | patient)", APART, {}),
    "logistic, fixed sites": ("y ~ x + b + (1 | patient)", VISITS, FIXED),
    "counts": (f"{RATE} + (1 | patient)", VISITS, POISSON),
    "counts, fixed sites": (f"{RATE} + (1 | patient)", VISITS, POISSON | FIXED),
    "counts, rows": (f"{RATE} + (1 | row)", VISITS.with_row_index("row"), POISSON),
}


def figures(found):
    return np.array([*estimates(found), *errors(found), found.group_effects.sd])


@pytest.mark.parametrize("name", CASES)
def test_a_fit_equals_lme4(name):
    (formula, frame, options), (beta, se, (sd, *rest)) = CASES[name], map(np.array, LME4[name])
    found = fit(formula, frame, evaluate=False, **options)
    # With fixed sites, R's intercept is the first site's.
    at = slice(int("fixed" in name), None)
    assert np.abs((estimates(found) - beta) / se)[at].max() < 1e-6
    # At an SD of 3, Louis's identity and the Hessian differ by the error of the quadrature.
    assert errors(found)[at] == pytest.approx(se[at], rel=1e-5 if "c, far" in name else 1e-6)
    assert (found.group_effects or found.site_effects).sd == pytest.approx(sd, rel=1e-6)
    assert any("singular fit" in warning for warning in found.warnings) == ("alike" in name)
    assert not any("--robust" in warning for warning in found.warnings)
    if "linear" in name:
        assert [found.residual_sd, found.reml_criterion, found.aic] == pytest.approx(rest, rel=1e-8)
        assert found.rounds == 2
        return
    assert found.deviance == pytest.approx(rest[0], rel=1e-9)
    assert found.rounds <= 8
    k = frame["k"].to_numpy() * ("counts" in name)
    left_out_by_lme4 = 2 * (gammaln(k + 1) + k - xlogy(k, k)).sum()
    assert found.aic == pytest.approx(rest[0] + 2 * (4 + 2 * at.start) + left_out_by_lme4)


@pytest.mark.parametrize("term", ["site", "clinic"])
def test_birth_weight_by_clinic_equals_lmer(term):
    formula = f"bw ~ C(group) + age + (1 | {term})"
    found = fedlogit.fit(formula, shared("opt"), site_column="clinic", **LINEAR)
    (beta, se, (sd, residual_sd, *_)), found = LME4["opt"], found.to_dict()
    rows = found["coefficients"]
    assert [row["estimate"] for row in rows] == pytest.approx(beta, abs=1e-6)
    assert [row["std_error"] for row in rows] == pytest.approx(se, rel=1e-7)
    assert (found["site_effects"] or found["group_effects"])["sd"] == pytest.approx(sd, rel=1e-6)
    assert found["residual_sd"] == pytest.approx(residual_sd, rel=1e-8)


def test_a_balanced_design_has_the_degrees_of_freedom_of_its_analysis_of_variance():
    random, who = np.random.default_rng(0), np.repeat(np.arange(12), 4)
    z = 2 * random.normal(size=12)[who] + random.normal(size=48)
    columns = {"site": who % 3, "patient": who, "b": who % 2, "visit": np.arange(48) % 4, "z": z}
    found = fit("z ~ b + visit + (1 | patient)", pl.DataFrame(columns), **LINEAR)
    assert [row.df for row in found.coefficients[1:]] == pytest.approx([12 - 2, 48 - 12 - 1])


@pytest.mark.parametrize("family", OUTCOMES)
def test_a_weight_repeats_its_row_and_a_row_without_an_id_is_dropped(family):
    formula = f"{OUTCOMES[family]} ~ x + b + (1 | patient)"
    frame = VISITS.with_columns(w=pl.col("w") - 1)
    repeated = frame[np.repeat(np.arange(frame.height), frame["w"])]
    nameless = VISITS[:30].with_columns(patient=pl.lit(None, pl.Int64))
    found = fit(formula, frame.vstack(nameless), family=family, weights="w", evaluate=False)
    expected = fit(formula, repeated, family=family, evaluate=False)
    assert figures(found) == pytest.approx(figures(expected), rel=1e-7)
    assert found.group_effects.groups == repeated.n_unique(["site", "patient"]) < 150
    assert found.dropped.by_variable == {"patient": 30}


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_groups_may_be_many_or_larger_than_a_block_of_rows(family):
    """The sum over sites is the same however the sites' own rows fall into blocks."""
    frame = visits(patients=4000, most=4)
    frame = frame.with_columns(patient=3 * pl.col("patient") + pl.col("site"))
    frame = frame.vstack(
        frame.with_columns(site=0 * pl.col("site"), patient=0 * pl.col("site") - 1)
    )
    formula, options = f"{OUTCOMES[family]} ~ x + (1 | patient)", {"evaluate": False}
    apart = fit(formula, frame, family=family, **options)
    joined = fit(
        formula, frame.with_columns(site=0, patient=-pl.col("patient")), family=family, **options
    )
    assert figures(joined) == pytest.approx(figures(apart), rel=1e-7)


@pytest.mark.parametrize("options", [{}, LINEAR], ids=["logistic", "linear"])
def test_the_pooled_intercept_is_that_of_a_fit_with_the_rest_held_fixed(options):
    """Where every site has the same rows, it is each site's own intercept too."""
    same = pl.concat([VISITS.filter(site=0).with_columns(site=site) for site in range(3)])
    formula = f"{'z' if options else 'y'} ~ x + b + (1 | patient)"
    found, plain = fit(formula, same, **options, **FIXED), fit(formula, same, **options)
    # REML allows for the two further intercepts, which moves the variance a little.
    assert figures(found) == pytest.approx(figures(plain), rel=0.02 if options else 1e-6)


def test_a_site_without_events_adds_nothing_to_fixed_site_effects():
    formula, quiet = "y ~ x + b + (1 | patient)", VISITS[:40].with_columns(site=3, y=0)
    found = fit(formula, pl.concat([VISITS, quiet], how="vertical_relaxed"), **FIXED)
    assert estimates(found)[1:] == pytest.approx(LME4["logistic, fixed sites"][0][1:], rel=1e-6)


@pytest.mark.parametrize("family", OUTCOMES)
def test_an_id_may_be_a_predictor_and_a_crude_fit_keeps_the_groups(family):
    y, frame = OUTCOMES[family], VISITS.with_columns(number=pl.col("patient"))
    found = fit(f"{y} ~ patient + b + (1 | patient)", frame, family=family, crude=True)
    other = fit(f"{y} ~ number + b + (1 | patient)", frame, family=family)
    assert figures(found) == pytest.approx(figures(other), rel=1e-9)
    alone = fit(f"{y} ~ b + (1 | patient)", frame, family=family).coefficients[1]
    for key in ("estimate", "std_error", "p_value"):
        assert getattr(found.crude[1], key) == pytest.approx(getattr(alone, key), rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("z ~ x + (1 | row)", LINEAR, InputError, "each group of `row` has one row"),
        ("y ~ x + (1 | row)", {}, InputError, "each group of `row` has one row"),
        ("z ~ x + (1 | one)", LINEAR, InputError, "`one` gives only one group"),
        ("k ~ x + (1 | one)", POISSON, InputError, "`one` gives only one group"),
        ("z ~ x + (1 | site)", LINEAR, InputError, "two or more sites"),
        ("z ~ x + b + (1 | b)", LINEAR, InputError, "already give each of the groups of `b`"),
        ("b ~ x + (1 | patient)", {}, FitError, "does not vary within any group of `patient`"),
        ("b ~ x + (1 | patient)", LINEAR, FitError, "hardly varies within the groups"),
        ("twice ~ x + (1 | patient)", LINEAR, FitError, "fit the outcome exactly"),
        ("z ~ x + twice + (1 | patient)", LINEAR, InputError, "aliased terms"),
        ("y ~ x + twice + (1 | patient)", {}, InputError, "aliased terms"),
    ],
)
def test_a_model_without_an_estimate_names_the_cause(formula, options, error, message):
    frame = VISITS.filter(site=0).with_row_index("row").with_columns(one=1, twice=2 * pl.col("x"))
    with pytest.raises(error, match=message):
        fit(formula, frame, **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + (1 | p) + (1 | site)", {}, "does not go with random site_effects"),
        ("y ~ x + (1 | p) + (1 | ward)", {}, "for only one column"),
        ("y ~ x + (1 | site/p)", {}, "the only random effect"),
        ("y ~ 0 + x + (1 | p)", {}, "needs a formula with an intercept"),
        ("y ~ x + (1 | y)", {}, "the outcome's column"),
        ("y ~ x + (1 | p)", {"family": "ordinal"}, "does not go with the family ordinal"),
        ("y ~ x + (1 | p)", {"method": "explorer"}, "does not go with the method explorer"),
        ("y ~ x + (1 | p)", {"epsilon": 1}, r"\(1 \| p\)"),
    ],
)
def test_what_is_refused_by_name(formula, options, message):
    with pytest.raises(InputError, match=message):
        check_study(Study(formula=formula, **options))


def test_the_term_survives_a_rewritten_formula_and_is_a_later_analysis():
    formula = parse("y ~ (1|`patient no`) + a + b")
    assert formula.with_terms(["b"]).text == "y ~ b + (1 | `patient no`)"
    assert later_analyses(Study(formula=formula.text)) == ["a random intercept for groups"]
    assert later_analyses(Study(formula="y ~ a + (1 | site)", **LINEAR))
    assert not later_analyses(Study(formula="y ~ a + (1 | site)"))
