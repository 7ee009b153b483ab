# A running federation, by way of an analyst's home or the coordinator's.

fed_connect <- function(home, sites = NULL) {
  home <- full_path(home, "`home`")
  if (!file.exists(file.path(home, "home.toml"))) {
    fail(home, " is not a home of fedlogit, as it has no home.toml")
  }
  fed_command()
  structure(list(home = home, sites = sites), class = "fedlogit_federation")
}

print.fedlogit_federation <- function(x, ...) {
  cat("A federation, by way of the home ", x$home, "\n", sep = "")
  if (length(x$sites)) cat("Sites: ", toString(x$sites), "\n", sep = "")
  invisible(x)
}

home_of <- function(federation) {
  if (!inherits(federation, "fedlogit_federation")) fail("give a federation from fed_connect()")
  federation$home
}

# After `--`, the command takes no name for a flag.
home_and_name <- function(federation, name) {
  if (!is_string(name)) fail("`name` must be the name of one plan or study")
  c("--", home_of(federation), name)
}

refuse_running_keys <- function(running) {
  for (key in names(running)) fail("`", key, "` is for a run on one machine; here the sites set it")
}

# tempfile() draws its letters without moving the user's random numbers.
new_name <- function() basename(tempfile(format(Sys.time(), "r-%Y%m%d-")))

submit_file <- function(federation, path, shown) {
  said <- run_command(c("submit", home_of(federation), path), shown)
  sub("^Submitted (.*)[.]$", "\\1", grep("^Submitted ", said, value = TRUE)[1])
}

submit_and_wait <- function(federation, path, name, wait, shown) {
  waiting <- flags(wait = wait %||% Inf)
  name <- submit_file(federation, path, shown)
  if (interactive()) {
    message("Waiting for the sites. If you stop, the work goes on, and fed_result(federation, \"",
            name, "\") fetches it.")
  }
  fetch(c("result", waiting), after = home_and_name(federation, name))
}

fed_submit <- function(federation, plan) {
  folder <- local_folder()
  path <- plan_file(for_sites(plan, federation), folder)
  invisible(submit_file(federation, path, plan_shown(plan, path)))
}

fed_result <- function(federation, name, wait = NULL) {
  as_result(fetch(c("result", flags(wait = wait)), after = home_and_name(federation, name)))
}

fed_status <- function(federation) {
  status <- from_json(run_command(c("status", "--json", home_of(federation))))
  for (text in status[["warnings"]]) warn(text)
  text_of <- function(key) vapply(status$studies, function(x) x[[key]] %||% NA_character_, "")
  awaited <- function(x) toString(vapply(x[["waiting_for"]], `[[`, "", "site"))
  data.frame(
    name = text_of("name"), state = text_of("state"), stage = text_of("stage"),
    waiting_for = vapply(status$studies, awaited, ""), error = text_of("error")
  )
}

fed_variables <- function(federation) {
  offers <- from_json(run_command(c("variables", "--json", home_of(federation))))
  levels <- lapply(offers, function(offer) as.character(offer$levels))
  table <- data.frame(name = vapply(offers, `[[`, "", "name"))
  table$levels <- levels
  table$sites <- lapply(offers, function(offer) as.character(offer$sites))
  table
}

fed_evaluate <- function(federation, name) {
  run_command(c("evaluate", home_and_name(federation, name)))
  invisible(name)
}

fed_cancel <- function(federation, name, reason = NULL) {
  run_command(c("cancel", flags(reason = reason), home_and_name(federation, name)))
  invisible(name)
}
