\name{fed_describe}
\alias{fed_describe}
\alias{fed_survival}
\alias{fed_effect}
\title{Table 1, survival curves and treatment effects}
\description{
\code{fed_describe} summarises the formula's variables, overall and by the outcome.
\code{fed_survival} gives Kaplan-Meier curves and the log-rank test. \code{fed_effect} estimates a
treatment's effect, adjusted for the formula's predictors.
}
\usage{
fed_describe(formula, sites, ...)
fed_survival(formula, sites, ...)
fed_effect(formula, sites, ...)
}
\arguments{
\item{formula, sites}{As for \code{\link{fed_fit}}.}
\item{...}{Options, as for \code{\link{fed_fit}}. \code{fed_describe} also takes \code{by}, a column
  to group by. \code{fed_survival} takes the \code{times} at which to give estimates.
  \code{fed_effect} needs \code{treatment}, a column. It takes an \code{estimator}
  (\code{"weighting"}, \code{"standardisation"} or \code{"doubly-robust"}) and an \code{estimand}
  (\code{"ate"}, \code{"att"} or \code{"overlap"}).}
}
\value{
A list with the keys of the command's JSON. It prints as the command's table, and
\code{\link[=tidy.fedlogit_fit]{tidy}} makes a data frame of it. An effect also answers
\code{coef} and \code{confint}, with its ratios as ratios.
}
\examples{
\dontrun{
fed_describe(died ~ age + sex, sites, by = arm)
fed_survival(Surv(days, died) ~ arm, sites, times = c(365, 1825))
fed_effect(died ~ age + sex, sites, treatment = statin)
}
}
