\name{fed_validate}
\alias{fed_validate}
\alias{fed_select}
\alias{fed_extend}
\title{Choose, validate or extend a prediction model}
\description{
\code{fed_select} chooses among the formula's terms by cross-validated forward selection.
\code{fed_validate} evaluates a model without fitting it again. \code{fed_extend} adds new markers
to a published model.
}
\usage{
fed_select(formula, sites, ...)
fed_validate(model, sites, ...)
fed_extend(formula, sites, ...)
}
\arguments{
\item{formula, sites}{As for \code{\link{fed_fit}}.}
\item{model}{A fit from this package, a \code{glm} or \code{lm} with treatment contrasts, the path
  of a saved model, or a list as in the example. In a list, a level's coefficient is named as the
  command names it.}
\item{...}{Options, as for \code{\link{fed_fit}}. \code{fed_select} also takes \code{folds},
  \code{fold_count}, \code{score}, and the terms to \code{force} in. \code{fed_extend} needs a model
  as \code{external}, or a \code{risk_column} with its predictions. It takes \code{markers},
  \code{estimator}, \code{replicates}, \code{imputations}, \code{external_n} and \code{residual_sd}.}
}
\value{
A fit, as from \code{\link{fed_fit}}. Its \code{selection}, \code{evaluation} or \code{extension}
has the details.
}
\examples{
published <- list(
  formula = died ~ age + sex,
  variables = list(sex = c("female", "male")),
  coefficients = c("(Intercept)" = -5.2, age = 0.05, "sex[T.male]" = 0.1)
)
\dontrun{
fed_validate(published, sites)$evaluation$calibration_slope
fed_extend(died ~ age + sex + log(troponin), sites, external = published)
fed_select(died ~ age + sex + killip, sites, force = "age")
}
}
