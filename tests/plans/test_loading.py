import pytest

from fedlogit.common.errors import InputError
from fedlogit.common.plans.loading import dropped_conditions, is_plan, load_plan

HEAD = 'name = "p"\npurpose = "Why"\n'
PLAN = f"""{HEAD}expires = 2090-01-31
[defaults]
site_effects = "fixed"
variables.age = {{ missing = [999] }}

[analyses.second]
like = "first"
include = ["age > 60"]
site_effects = false
variables.age = {{ label = "Age" }}

[analyses.first]
formula = "y ~ age"
include = ["age > 18"]
"""


def load(tmp_path, text):
    (path := tmp_path / "plan.toml").write_text(text)
    assert is_plan(path)
    return load_plan(path)


def test_keys_are_inherited_replaced_and_taken_back(tmp_path):
    plan = load(tmp_path, PLAN)
    first, second = plan.analyses["first"], plan.analyses["second"]
    assert (first.site_effects, second.site_effects) == ("fixed", None)
    assert (second.formula, second.include) == ("y ~ age", ("age > 60",))
    assert (second.variables["age"].missing, second.variables["age"].label) == (("999",), "Age")
    assert first.variables["age"].label is None
    assert "`age > 18` of `first`" in dropped_conditions(plan)[0]


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('like = "first"', 'like = "frist"', r"line 9: analysis `second`.*did you mean `first`"),
        ('formula = "y ~ age"', 'like = "second"', "line 15: analysis `second`.*circle"),
        ('"y ~ age"', '"y ~ age +"', "line 15: analysis `first`"),
        ("site_effects = false", "robus = true", "line 11: analysis `second`: unknown key `robus`"),
        ("site_effects = false", "prior_variance = 2", "line 11: analysis `second`: prior_var"),
        ('"fixed"', '"fix"', "line 5: analysis `first`: `site_effects` must be"),
        ('purpose = "Why"', 'purpose = " "', "line 2: `purpose` must be given in words"),
        ("2090-01-31", "2090", "line 3: `expires` must be a date"),
        ("expires = 2090-01-31", "robust = true", r"line 3.*belongs under \[defaults\]"),
        ("analyses.second", 'analyses."a b"', "line 8: the name of analysis `a b`"),
    ],
)
def test_a_mistake_names_the_analysis_and_the_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, PLAN.replace(old, new))


def test_a_plan_past_the_limit_is_refused_at_once():
    analyses = {f"a{i}": {"formula": "y ~ x"} for i in range(501)}
    with pytest.raises(InputError, match="501 analyses, and the limit is 500"):
        load_plan({"name": "p", "purpose": "Why", "analyses": analyses})
