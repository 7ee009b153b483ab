\name{predict.fedlogit_fit}
\alias{predict.fedlogit_fit}
\alias{confint.fedlogit_fit}
\title{Predictions, intervals and other methods of a fit}
\description{
A fit answers \code{coef}, \code{vcov}, \code{confint}, \code{predict}, \code{summary},
\code{nobs}, \code{logLik}, \code{AIC}, \code{BIC}, \code{deviance}, \code{df.residual},
\code{formula} and \code{update}, as one from \code{glm}, \code{coxph}, \code{polr} or
\code{multinom} does. It holds no row, so it has no residuals or fitted values.
}
\usage{
\method{predict}{fedlogit_fit}(object, newdata, type = NULL, se.fit = FALSE,
        interval = c("none", "confidence"), time = NULL, ...)
\method{confint}{fedlogit_fit}(object, parm, level = 0.95, ...)
}
\arguments{
\item{object}{A fit.}
\item{newdata}{A data frame or a path. A row that lacks a predictor gets \code{NA}.}
\item{type}{\code{"link"} or \code{"response"}. For a Cox model, \code{"lp"}, \code{"risk"} or
  \code{"survival"}. For an ordinal or multinomial model, \code{"class"} or \code{"probs"}. The
  first is the default.}
\item{se.fit}{Whether to give standard errors too.}
\item{interval}{\code{"confidence"} adds the bounds of a 95\% interval.}
\item{time}{For \code{type = "survival"}: the time to survive.}
\item{parm}{The coefficients, by name or number. By default, all.}
\item{level}{The level of the Wald intervals.}
\item{...}{Not used.}
}
\details{
A Cox model's \code{"lp"} and \code{"risk"} are not centred: they are those of \code{coxph} with
\code{reference = "zero"}. As for \code{coxph}, its \code{nobs} is the number of events.
}
\value{As for \code{\link{predict.glm}} and \code{\link{confint.default}}.}
\examples{
\dontrun{predict(fit, data.frame(age = 70, sex = "female"), type = "response")}
}
