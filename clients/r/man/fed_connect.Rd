\name{fed_connect}
\alias{fed_connect}
\alias{fed_submit}
\alias{fed_status}
\alias{fed_result}
\alias{fed_cancel}
\alias{fed_variables}
\alias{fed_evaluate}
\title{Work in a federation}
\description{
\code{fed_connect} gives a federation, which any analysis takes as its \code{sites}. It holds no
connection open. Work goes on if you interrupt R or close it, and \code{fed_result} fetches it later.
}
\usage{
fed_connect(home, sites = NULL)
fed_variables(federation)
fed_submit(federation, plan)
fed_status(federation)
fed_result(federation, name, wait = NULL)
fed_evaluate(federation, name)
fed_cancel(federation, name, reason = NULL)
}
\arguments{
\item{home}{The path of an analyst's home, or of the coordinator's.}
\item{sites}{The names of the sites that take part. By default, all of them.}
\item{federation}{From \code{fed_connect}.}
\item{plan}{From \code{\link{fed_plan}}, or the path of a plan or a study file.}
\item{name}{The name of a plan or a study. \code{"plan.analysis"} names one analysis of a plan.}
\item{wait}{Seconds to wait for the result. By default you get what there is now.}
\item{reason}{Why it is cancelled.}
}
\details{
Nobody sees the data, so a factor's levels must be declared, unless the sites offer them to an
analyst. Give them as \code{variables}: see \code{\link{fed_fit}}. \code{fed_evaluate} asks for an
evaluation of an EXPLORER study's current model, which its result will then include.
}
\value{
\code{fed_variables} gives a data frame of what the sites offer, and \code{fed_status} one of your
plans and studies. \code{fed_result} gives a result. \code{fed_submit}, \code{fed_evaluate} and
\code{fed_cancel} return the name, invisibly.
}
\examples{
\dontrun{
federation <- fed_connect("trial/ana")
fed_fit(died ~ age + sex, federation, variables = list(sex = c("male", "female")))
fed_status(federation)
}
}
