\name{fedlogit-package}
\alias{fedlogit-package}
\alias{fedlogit}
\alias{fed_command}
\title{One regression model from many hospitals' patients}
\description{
This package is a client of the \command{fedlogit} command, which does all the statistics.
Start with \code{\link{fed_fit}}, or with \code{vignette("fedlogit")}.
}
\usage{fed_command()}
\value{
\code{fed_command} gives the path of the command. It is looked for on the \env{PATH}, unless
\code{options(fedlogit.command = "/path/to/fedlogit")} names it. To install it, run
\command{pip install .} in a clone of fedlogit.
}
\section{Conditions}{
Errors have the class \code{fedlogit_error}. Those about data, a formula or an option are also
\code{fedlogit_input_error}, and a command that is missing or too old gives a
\code{fedlogit_install_error}. Warnings have the class \code{fedlogit_warning}.
}
\section{Copies of data}{
A data frame is written to a folder inside \code{\link{tempdir}()} that only your account can
enter. The folder is removed when the function returns, fails or is interrupted. No result holds a
patient's row, and no text of yours is given to a shell.
}
\examples{
try(fed_command())
}
