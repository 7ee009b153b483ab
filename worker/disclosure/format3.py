"""Policy format 3: a named person approves each plan and study, and no rule stands in for them."""

from fedlogit.worker.disclosure.site_rules import ProtectiveRules


class Format3Rules(ProtectiveRules):
    #: A study that includes a site of format 2 is guarded, and its pooled counts can give reasons.
    reviews_studies = True
