"""The name of a family."""

from fedlogit.common.models.families import FamilyName

Family = FamilyName
