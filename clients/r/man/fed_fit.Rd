\name{fed_fit}
\alias{fed_fit}
\title{Fit one model to the rows of all sites}
\description{Fits a regression model from masked sums, on this machine or in a federation.}
\usage{fed_fit(formula, sites, ...)}
\arguments{
\item{formula}{A formula, or its text. It may have interactions, \code{factor}, \code{relevel},
  \code{cut}, \code{I}, \code{log}, \code{offset}, the spline \code{rcs(age, 4)}, and a random
  intercept \code{(1 | patient)}. \code{Surv(time, status)} as its outcome gives a Cox model.
  In \code{strata(site)} and \code{(1 | site)}, \code{site} stands for the sites.}
\item{sites}{A named list with a data frame or a path for each site, or one data frame that
  \code{site_column} splits, or a federation from \code{\link{fed_connect}}.}
\item{...}{Any key of a study file, by name. The usual ones are below.}
}
\section{Options}{
\describe{
\item{\code{family}}{\code{"binomial"} (the default), \code{"gaussian"}, \code{"poisson"},
  \code{"ordinal"}, \code{"multinomial"} or \code{"negative-binomial"}. The first three may be R's
  family objects, with their default links.}
\item{\code{subset}}{A condition, as in \code{glm}.}
\item{\code{include}}{A list of conditions, as one-sided formulas or text. Each is a step of the
  report's flow chart, and its name in the list is its label there.}
\item{\code{weights}}{A column of frequency weights. A row counts that many times.}
\item{\code{variables}}{The dictionary, as in
  \code{list(sex = c("male", "female"), age = list(range = c(18, 110), unit = "years"))}. A bare
  vector is a variable's levels. A data frame, which needs no rows, gives those of its factors.}
\item{\code{site_effects}}{\code{"fixed"} or \code{"random"}.}
\item{\code{robust}, \code{cluster}}{Sandwich standard errors, and a column of clusters.}
\item{\code{impute}}{How many times to impute missing predictors.}
\item{\code{treatment}, \code{subgroups}}{A column, and the columns within whose levels to give
  its effect.}
\item{\code{firth}, \code{penalty}, \code{strength}}{Firth's penalty; or \code{"lasso"} or
  \code{"ridge"}, with glmnet's lambda.}
\item{\code{method}}{\code{"explorer"} gives a model that follows the sites' new rows.}
\item{\code{site_column}, \code{policy}, \code{data_settings}, \code{broker}}{On one machine. A
  policy or data settings may be a path or a list.}
\item{\code{name}, \code{wait}}{In a federation: the study's name, and how many seconds to wait. By
  default there is no limit.}
}
}
\section{Differences from glm}{
\itemize{
\item The default family is binomial, and \code{confint} gives Wald intervals.
\item Each level of a factor is compared with the first, even in an ordered factor. A warning says so.
\item An interaction of factors without its main effects may be coded in another way. The model is
  the same.
\item Levels that differ only in case or spacing are refused, and blank text is missing.
\item With \code{cbind} or \code{weights}, the deviance and AIC are those of single patients.
\item Functions that learn from the data, such as \code{poly}, \code{ns} and \code{scale}, are refused.
\item \code{.} and values from your session, as in \code{I(age > cutoff)}, need a data frame among
  the sites. Otherwise every name is a column, and \code{\link{bquote}} can put a value in.
\item A Cox model equals \code{coxph}'s with \code{strata(site)}. Without it, the baseline is on a
  grid of times, and the coefficients are only close.
}
}
\value{
A \code{fedlogit_fit}, with \link[=predict.fedlogit_fit]{the methods of a glm}. It is a list that
also has each key of the command's JSON, such as \code{auc} and \code{term_tests}.
}
\seealso{\code{\link{fed_describe}} for the other analyses, and \code{\link{fed_plan}}.}
\examples{
\dontshow{if (!inherits(try(fed_command(), silent = TRUE), "try-error")) withAutoprint(\{}
sites <- split(infert, c("north", "city"))
fit <- fed_fit(case ~ age + education + spontaneous, sites)
summary(fit)
exp(confint(fit))
\dontshow{\})}
}
