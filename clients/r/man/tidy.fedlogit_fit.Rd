\name{tidy.fedlogit_fit}
\alias{tidy.fedlogit_fit}
\alias{tidy.fedlogit_survival}
\alias{tidy.fedlogit_effect}
\alias{tidy.fedlogit_table}
\alias{tidy.fedlogit_results}
\alias{glance.fedlogit_fit}
\title{Results as data frames, for broom}
\description{
\code{tidy} takes any result. \code{glance} takes a fit, survival curves or a plan's results. For a
plan, both stack the rows of all its fits, with the name of each \code{analysis}.
}
\usage{
\method{tidy}{fedlogit_fit}(x, conf.int = FALSE, conf.level = 0.95, exponentiate = FALSE,
     component = c("coefficients", "crude", "subgroups"), ...)
\method{tidy}{fedlogit_survival}(x, component = c("curve", "at", "groups"), ...)
\method{tidy}{fedlogit_effect}(x, component = c("effect", "balance"), ...)
\method{tidy}{fedlogit_table}(x, ...)
\method{tidy}{fedlogit_results}(x, ...)
\method{glance}{fedlogit_fit}(x, ...)
}
\arguments{
\item{x}{A result.}
\item{conf.int, conf.level}{Whether to add Wald intervals, and their level.}
\item{exponentiate}{Whether to give estimates and bounds as ratios.}
\item{component}{Which part of the result. \code{"at"} has the \code{times} that were asked for, and
  \code{"groups"} has each group's size and median.}
\item{...}{For a plan, these go to the method of each fit.}
}
\value{
A tibble with broom's names for columns. The ratios of an effect are ratios already. The
\code{std.error} of a curve is that of the survival. In Table 1, the \code{group} of all rows
together is \code{NA}, and so is a hidden figure.
}
\examples{
\dontrun{broom::tidy(fit, conf.int = TRUE, exponentiate = TRUE)}
}
