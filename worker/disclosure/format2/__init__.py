"""The disclosure rules that only policy format 2 has. They are frozen, and cover nothing new.

They decide by rule which single studies may run without a person, mostly by comparing a study's
sets of rows with those that the site has released. The rules that hold under an approved plan too
are in the folder above. `fedlogit.common.disclosure.guard` tells how a guarded exchange runs.
"""
