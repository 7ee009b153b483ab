\name{fed_report}
\alias{fed_report}
\alias{fed_save}
\alias{fed_read}
\title{Report, save and read a result}
\description{
\code{fed_report} writes a result for a manuscript. With no place to write to, it prints the
command's full table. \code{fed_save} and \code{fed_read} use the JSON that the command reads and
writes.
}
\usage{
fed_report(result, file = NULL, figures = NULL, figure_format = NULL, tables = NULL)
fed_save(result, file)
fed_read(file)
}
\arguments{
\item{result}{The result of any analysis or plan.}
\item{file}{A path. That of a report ends in \file{.docx}, \file{.html}, \file{.tex} or \file{.md}.}
\item{figures, tables}{Folders in which to write each figure, and each table as CSV.}
\item{figure_format}{\code{"png"} (the default), \code{"pdf"} or \code{"svg"}.}
}
\value{
\code{fed_read} gives a result. The JSON does not say which columns were logical in R, or how a
formula was spelled there, so a name may differ from the first result's. \code{\link{saveRDS}} keeps
them all. \code{fed_report} returns its result and \code{fed_save} the path, invisibly.
}
\examples{
\dontrun{fed_report(paper, "paper.docx")}
}
