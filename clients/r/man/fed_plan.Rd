\name{fed_plan}
\alias{fed_plan}
\alias{fed_analysis}
\alias{fed_write_plan}
\alias{fed_run}
\title{Build, write and run a plan}
\description{A plan holds all the analyses of a paper. A person at each site approves it once.}
\usage{
fed_plan(name, purpose, analyses, defaults = NULL, ...)
fed_analysis(formula = NULL, ...)
fed_write_plan(plan, file)
fed_run(plan, sites = NULL, ..., simulate = FALSE, wait = NULL)
}
\arguments{
\item{name}{Up to 48 letters, digits, dots, underscores or hyphens.}
\item{purpose}{Why you ask, in words for the person who approves it.}
\item{analyses}{A named list, each from \code{fed_analysis} or a bare formula.}
\item{defaults}{A list of options that every analysis starts from.}
\item{formula}{As for \code{\link{fed_fit}}. Every name in it is a column.}
\item{...}{For \code{fed_plan}: \code{reference}, \code{expires}, \code{variations} and
  \code{refresh}. For \code{fed_analysis}: options as for \code{\link{fed_fit}}; \code{like}, the
  name of an analysis to start from; and \code{describe}, \code{survival} or \code{effect} as
  \code{TRUE} for those kinds. \code{select} and \code{extend} are lists of their own options. For
  \code{fed_run}: \code{site_column}, \code{policy}, \code{data_settings} and \code{broker}.}
\item{plan}{From \code{fed_plan}. \code{fed_run} also takes the path of a plan's file, which runs as
  it is written.}
\item{file}{Where to write the plan, as TOML.}
\item{sites}{As for \code{\link{fed_fit}}. In a federation, a name that is in use amends that plan.}
\item{simulate}{Rehearse it on made-up rows, in place of \code{sites}.}
\item{wait}{In a federation, how many seconds to wait. By default there is no limit.}
}
\value{
A plan is a list, which prints as its file. \code{fed_run} gives a list with the result of each
analysis that has finished. One that fails gives a warning, and asking for it by name is an error
that says why. The list's attributes \code{errors} and \code{pending} name those that it lacks.
}
\examples{
plan <- fed_plan("mi", "Do women die more often than men after a heart attack?",
  defaults = list(variables = list(sex = c("male", "female"))),
  analyses = list(
    table1 = fed_analysis(died ~ age + sex, describe = TRUE),
    primary = fed_analysis(died ~ sex + age, site_effects = "fixed"),
    over_65 = fed_analysis(like = "primary", subset = age >= 65)
  )
)
plan
\dontrun{
paper <- fed_run(plan, sites)
coef(paper$primary)
}
}
