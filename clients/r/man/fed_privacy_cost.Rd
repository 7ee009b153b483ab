\name{fed_privacy_cost}
\alias{fed_privacy_cost}
\title{What differential privacy would cost a fit}
\description{Foretells how much noise would widen a logistic fit's errors. It reads no data.}
\usage{fed_privacy_cost(rows, event_rate, coefficients, epsilon, delta = NULL, sites = 2)}
\arguments{
\item{rows}{The usable rows at all sites together.}
\item{event_rate}{The part of them with the event.}
\item{coefficients}{How many the model has, with the intercept.}
\item{epsilon, delta}{The privacy that the fit is to have. By default \code{delta} is 1e-6.}
\item{sites}{How many sites there are.}
}
\value{A list, whose \code{inflation} is the factor by which the standard errors would grow. It is
\code{NULL} where the noise would swamp the fit. \code{epsilon_needed} and \code{rows_needed} say
what would be enough.}
\examples{
\dontrun{fed_privacy_cost(20000, 0.1, 6, epsilon = 1)}
}
