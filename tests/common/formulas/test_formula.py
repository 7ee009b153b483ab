"""Formulas: what they mean, and what is refused."""

import re
import subprocess
import sys

import formulaic
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedlogit.common.errors import InputError
from fedlogit.common.formulas.formula import parse, parse_factor


def names(text):
    return [term.name for term in parse(text).terms]


def test_parts_of_a_formula():
    formula = parse("I(num>0) ~ C(cp)*age + log(`blood pressure`/age) + offset(log(t)) - 1")
    assert formula.outcome.name == "I(num > 0)"
    assert not formula.intercept
    assert names(formula.text) == ["C(cp)", "age", "log(`blood pressure` / age)", "C(cp):age"]
    assert [offset.name for offset in formula.offsets] == ["offset(log(t))"]
    assert formula.predictors == ("cp", "age", "blood pressure", "t")
    assert formula.categorical == ("cp",)
    assert formula.numeric == ("num", "blood pressure", "age", "t")


SUMS = st.recursive(
    st.sampled_from("abcde"),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from("+-*:"), inner).map(" ".join),
        inner.map("({})".format),
        st.tuples(inner, st.integers(1, 3)).map(lambda pair: "(f + g + {})^{}".format(*pair)),
    ),
    max_leaves=6,
)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.sampled_from(["", "0 + ", "-1 + "]), SUMS, st.sampled_from(["", "- 1", "+ 0", "+ 1"]))
def test_terms_are_those_of_formulaic(before, middle, after):
    text = f"y ~ {before}{middle}{after}"
    expected = [str(term) for term in formulaic.Formula(text).rhs]
    assert ["1"] * parse(text).intercept + names(text) == expected


@pytest.mark.parametrize("right", ["b + a + c + a", "1 + log(a) + `x y` + offset(t) + C(b)", "1"])
def test_a_plain_sum_means_the_same_by_both_routes(right):
    quick, general = parse(f"y ~ {right}"), parse(f"y ~ {right} - unused")
    assert (quick.intercept, quick.terms) == (general.intercept, general.terms)
    assert quick.offsets == general.offsets


def test_a_plain_sum_needs_no_heavy_import():
    code = (
        "import sys; from fedlogit.common.formulas.design import Design;"
        "from fedlogit.common.formulas.formula import parse; Design(parse('y ~ a + log(b)'), {});"
        "print(sorted({'formulaic', 'pandas', 'scipy'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


@pytest.mark.parametrize(
    "name",
    ["âge (années)", "a:b", "30-day", "class", "lambda", "x.1", "1", "a ~ b", "'", "I", "f0"],
)
def test_any_name_can_be_written(name):
    formula = parse(f"y ~ `{name}` * log(`{name}`)")
    assert formula.predictors == (name,)
    for factor in formula.factors:
        assert parse_factor(factor.source) == factor
    assert formula.with_terms(names(formula.text)).terms == formula.terms


def test_dotted_names_and_keywords_need_no_quotes():
    assert parse("in ~ Sepal.Length*class + log(if) + größe").predictors == (
        "Sepal.Length",
        "class",
        "if",
        "größe",
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I(x^2 + 1)", 10),
        ("I(-x^2)", -9),
        ("I((-x)^2)", 9),
        ("I(2*x^2)", 18),
        ("I(2^x^2)", 512),
        ("I((2^x)^2)", 64),
        ("I(x^-1 * 6)", 2),
        ("I(x**2/2/3)", 1.5),
        ("I(x - 1 - 1)", 1),
        ("I(x - (1 - 1))", 3),
        ("I(x + 1 > 3.5)", 1),
        ("I((x >= 3) + (x <= 3) + (x == 3) + (x != 3) + (x < 3))", 3),
        ("I(-(x > 0))", -1),
        ("sqrt(x*3)", 3),
        ("log(exp(x))", 3),
        ("log1p(x)", np.log(4)),
        ("I(x * 1e-1 + .5)", 0.8),
    ],
)
def test_arithmetic_follows_r(text, expected):
    factor = parse_factor(text)
    assert factor.evaluate(lambda name: np.array([3.0])) == pytest.approx([expected])
    assert parse_factor(factor.source) == factor


def test_spellings_of_one_factor_are_one_term():
    assert names("y ~ I(x^2) + I( x**2.0 ) + I((x)^2)") == ["I(x ^ 2)"]


def test_with_terms_keeps_outcome_intercept_and_offsets():
    formula = parse("log(`my y`) ~ a*`b c` + offset(t) - 1")
    assert (
        formula.with_terms(["`b c` : a", "a"]).text == "log(`my y`) ~ 0 + a + a:`b c` + offset(t)"
    )
    assert parse("y ~ a").with_terms([]).text == "y ~ 1"
    with pytest.raises(InputError, match="did you mean `age`"):
        parse("y ~ age").with_terms(["agee"])


def sum_of(count, joiner="+"):
    return joiner.join(f"x{i}" for i in range(count))


REFUSED = [
    ("age + sex", "an outcome, `~`"),
    ("~ age", "an outcome, `~`"),
    ("y ~", "ends where a variable"),
    ("y ~ a +", "ends where a variable"),
    ("y ~ (a + b", "`)` should follow"),
    ("y ~ a)", "unexpected `)`"),
    ("y ~ a ~ b", "more than one `~`"),
    ("y + z ~ a", "one outcome"),
    ("C(y) ~ a", "outcome cannot be in C()"),
    ("y ~ blood pressure", "needs back-quotes"),
    ("y ~ 30day", "needs back-quotes"),
    ("y ~ 1st", "needs back-quotes"),
    ("y ~ `a", "not closed"),
    ("y ~ .", "list the predictors"),
    ("y ~ a + (b | site)", "only random effect"),
    ("y ~ a + (1 + b | site)", "only random effect"),
    ("y ~ a + (1 | ward:bed)", "only random effect"),
    ("y ~ a:(1 | site)", "only random effect"),
    ("y ~ a - (1 | site)", "only random effect"),
    ("y ~ a / b", "I(a / b)"),
    ("y ~ a > 1", "belongs in I()"),
    ("y ~ a^2", "write I(x^2)"),
    ("y ~ (a + b)^0", "whole number from 1"),
    ("y ~ (a + b)^1.5", "whole number from 1"),
    ("y ~ 2*a", "a number is not a term"),
    ("y ~ (a - 1)", "a number is not a term"),
    ("y ~ a - -b", "two `-`"),
    ("y ~ scale(a)", "learns from the data"),
    ("y ~ poly(a, 2)", "learns from the data"),
    ("y ~ I(a - mean(a))", "learns from the data"),
    ("y ~ bs(a)", "learns from the data"),
    ("y ~ C(a, Treatment('b'))", "one variable and nothing else"),
    ("y ~ log(a, 2)", "one argument"),
    ("y ~ I(a > 'b')", "quoted text"),
    ("y ~ I(a + 1 == 'b')", "quoted text"),
    ("y ~ I(a == 'b)", "not closed"),
    ("y ~ I(a > 1 and b > 1)", "write `&`"),
    ("y ~ I(a > 1 || b > 1)", "write `|`"),
    ("y ~ I(-a %in% c(1))", "variable on its left"),
    ("y ~ I(a %in% c(b))", "fixed numbers"),
    ("y ~ I(a %in% 1:9999)", "at most 500"),
    ("y ~ I(is.na(a))", "belongs in `include`"),
    ("y ~ ns(a, 3)", "rcs(age, 4)"),
    ("y ~ rcs(a, 2)", "3 to 7"),
    ("y ~ rcs(a, c(1, 2, 2))", "different knots"),
    ("y ~ rcs(a, c(1, 2, Inf))", "different knots"),
    ("y ~ log(rcs(a, 3))", "inside another function"),
    ("y ~ cut(a, 4)", "fixed breaks"),
    ("y ~ cut(a, 1:3, labels = c('x', 'X'))", "2 different labels"),
    ("y ~ cut(a, 1:3, dig.lab = 4)", "cut() takes"),
    ("y ~ factor(a, labels = c('x', 'y'))", "two or more `levels`"),
    ("y ~ factor(a + 1)", "categories come from"),
    ("y ~ relevel(a, ref = 0)", "position from 1"),
    ("y ~ ifelse(a > 1, 'x', 0)", "both be numbers"),
    ("y ~ I(ifelse(a > 1, 'x', 'y'))", "quoted text"),
    ("y ~ pmin(a)", "two or more"),
    ("y ~ cbind(a, b)", "only be the outcome"),
    ("cut(y, 1:3) ~ a", "outcome cannot be in cut()"),
    ("y ~ " + "factor(" * 2000 + "a", "nested"),
    ("y ~ I(1 < a < 2)", "cannot be chained"),
    ("y ~ I(2)", "uses no variable"),
    ("y ~ a:offset(b)", "on its own"),
    ("y ~ a - offset(b)", "on its own"),
    ("y ~ log(offset(b))", "inside another function"),
    ("y ~ a + log(Y)", "among the predictors"),
    ("y ~ a + offset(y)", "among the predictors"),
    ("y ~ a:b + `a:b`", "two terms would be named"),
    ("y ~ I(__import__('os').getpid())", "`__import__()` is not supported"),
    ("y ~ {a}", "expected a variable"),
    ("y ~ I(a[0])", "expected `)`"),
    ("y ~ I(a * 9**9**9)", "infinite"),
    ("y ~ I(a * 1e999)", "infinite"),
    ("y ~ " + "a + " * 6000 + "a", "longer than the limit"),
    ("y ~ " + "(" * 5000 + "a" + ")" * 5000, "nested"),
    ("y ~ I(" + "(" * 5000 + "a" + ")" * 5001, "nested"),
    ("y ~ I(" + "-" * 5000 + "a)", "nested"),
    ("y ~ I(" + "a^" * 5000 + "a)", "nested"),
    ("y ~ " + sum_of(600), "more than 600 terms"),
    ("y ~ " + sum_of(40, "*"), "more than 600 terms"),
    (f"y ~ ({sum_of(30)})^20", "more than 600 terms"),
    (f"y ~ ({sum_of(500)})^2", "too large to expand"),
    (f"y ~ ({sum_of(500)})" + ":z" * 2000, "too large to expand"),
    ("y ~ " + sum_of(40, ":"), "more than 12 factors"),
]


@pytest.mark.parametrize(("text", "cause"), REFUSED, ids=[text[:30] for text, _ in REFUSED])
def test_refusals_name_their_cause(text, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        parse(text)


def test_the_largest_formulas_are_accepted():
    assert len(names(f"y ~ {sum_of(600)} - 1")) == 600
    assert len(names(f"y ~ ({sum_of(34)})^2")) == 595
    assert len(names(f"y ~ ({sum_of(9)})^{'9' * 5000}")) == 511
    total = parse(f"y ~ I({sum_of(2000)})").factors[0].evaluate(lambda name: np.ones(1))
    assert total == [2000]


NEWER = [*"!&|'", "'a'", "==", "%in%", "c(", "pmin(", "ifelse(", "factor(", "cut(a,", "rcs("]


@settings(max_examples=300, deadline=None, derandomize=True)
@given(
    st.lists(
        st.sampled_from([*"ab01+-*:^()`.,<\x1b ", "I(", "C(", "offset(", "2", *NEWER]), max_size=9
    )
)
def test_any_text_parses_back_or_is_refused_in_printable_words(pieces):
    try:
        formula = parse("y ~ " + "".join(pieces))
    except InputError as error:
        assert str(error).isprintable()
    else:
        again = formula.with_terms([term.name for term in formula.terms])
        assert (again.terms, again.intercept) == (formula.terms, formula.intercept)


@pytest.mark.parametrize("right", ["a * b + (1 | site)", "(1|site) + a * b"])
def test_a_site_intercept_is_no_term(right):
    formula = parse(f"y ~ {right}")
    assert formula.site_intercept
    assert (formula.terms, formula.predictors) == (parse("y ~ a * b").terms, ("a", "b"))
    assert formula.with_terms(["a"]).text == "y ~ a + (1 | site)"
    assert not parse("y ~ site").site_intercept


def test_negations_that_are_written_out_can_be_read_again():
    formula = parse("y ~ b + I(" + "!" * 25 + "a)")
    assert formula.with_terms([formula.terms[1].name]).terms == formula.terms[1:]
