# Plans: built in R, written as their file, and run.

fed_analysis <- function(formula = NULL, ...) {
  env <- parent.frame()
  model <- if (!is.null(formula)) translate_formula(as_formula(formula, env))
  keys <- as_keys(capture_options(env, ...), list(), env)
  if (isTRUE(keys[["select"]])) keys$select <- list(folds = "rows")
  structure(c(if (length(model)) list(formula = model$text), keys),
            model = model, class = "fedlogit_analysis")
}

fed_plan <- function(name, purpose, analyses, defaults = NULL, ...) {
  if (!is.list(analyses) || is.null(names(analyses)) || inherits(analyses, "fedlogit_analysis")) {
    fail("`analyses` must be a named list, as in list(primary = fed_analysis(died ~ sex))")
  }
  env <- parent.frame()
  as_analysis <- function(given) {
    if (inherits(given, "fedlogit_analysis")) return(given)
    do.call(fed_analysis, if (is.list(given)) given else list(given), envir = env)
  }
  structure(c(
    list(name = name, purpose = purpose, ...),
    if (length(defaults)) list(defaults = as_analysis(defaults)),
    list(analyses = lapply(analyses, as_analysis))
  ), class = "fedlogit_plan")
}

format.fedlogit_plan <- function(x, ...) {
  plan <- unclass(x)
  # An analysis may have been added to the list since, as a bare formula.
  plan$analyses <- fed_plan("", "", plan$analyses)$analyses
  toml_lines(plan, depth = 2)
}

print.fedlogit_plan <- function(x, ...) {
  writeLines(format(x))
  invisible(x)
}

fed_write_plan <- function(plan, file) {
  if (!inherits(plan, "fedlogit_plan")) fail("`plan` must come from fed_plan()")
  lines <- format(plan)
  invisible(write_utf8(lines, full_path(file, "`file`")))
}

plan_file <- function(plan, folder) {
  if (is_string(plan)) return(full_path(plan, "`plan`"))
  fed_write_plan(plan, file.path(folder, "plan.toml"))
}

plan_shown <- function(plan, path) if (!is_string(plan)) stats::setNames("the plan", path)

for_sites <- function(plan, federation) {
  if (is.null(federation[["sites"]])) return(plan)
  if (is_string(plan)) fail("a plan's file names its own sites; connect without `sites`")
  plan$defaults$sites <- plan[["defaults"]][["sites"]] %||% federation$sites
  plan
}

fed_run <- function(plan, sites = NULL, ..., simulate = FALSE, wait = NULL) {
  running <- capture_options(parent.frame(), ...)
  for (key in setdiff(names(running), running_keys)) {
    fail("`", key, "` is no argument of fed_run(); an analysis's options belong in the plan")
  }
  if (simulate == !is.null(sites)) fail("give `sites`, or rehearse the plan with simulate = TRUE")
  folder <- local_folder()
  if (inherits(sites, "fedlogit_federation")) {
    refuse_running_keys(running)
    path <- plan_file(for_sites(plan, sites), folder)
    return(as_result(submit_and_wait(sites, path, NULL, wait, plan_shown(plan, path)), plan))
  }
  sites <- if (!simulate) as_sites(sites)
  seen <- look_at(sites, running[["site_column"]])
  if (is_string(plan)) {
    columns <- columns_of_file(full_path(plan, "`plan`"), seen)
  } else {
    studies <- c(list(plan[["defaults"]]), fed_plan("", "", plan$analyses)$analyses)
    columns <- columns_of(studies)
    outcomes <- unlist(lapply(studies, function(x) outcome_column(attr(x, "model")$formula)))
    private <- any(vapply(studies, function(x) is.numeric(x[["epsilon"]]), NA))
    variables <- declared_levels(plan[["defaults"]][["variables"]], seen, columns$computed,
                                 outcomes, private)
    models <- Filter(function(x) !isTRUE(x[["describe"]]) && !isTRUE(x[["survival"]]), studies)
    warn_of_contrasts(lapply(models, function(x) attr(x, "model")$formula), seen)
    if (length(variables)) plan$defaults$variables <- variables
    # A model's own file may name further columns.
    if (any(c("validation", "extend") %in% unlist(lapply(studies, names)))) columns$named <- NULL
  }
  path <- plan_file(plan, folder)
  arguments <- c("run", path, if (simulate) "--simulate")
  as_result(run_on_sites(arguments, sites, seen, columns, running, plan_shown(plan, path)), plan, seen)
}

# A plan's file runs as it is written, so its own dictionary must declare what is unusual.
columns_of_file <- function(path, seen) {
  if (!file.exists(path)) fail("there is no file ", path)
  lines <- Filter(validUTF8, read_utf8(path))
  computed <- columns_of(list(list(formula = gsub("[\"']", " ", lines))))$computed
  for (name in intersect(names(seen$levels), computed)) {
    for (level in seen$levels[[name]][fold(seen$levels[[name]]) %in% missing_spellings]) {
      warn("`", name, "`: ", quoted(level), " is missing, unless the plan lists it under `levels`.")
    }
  }
  dated <- sub("^\\s*date\\s*=\\s*[\"'](.*)[\"'].*$", "\\1", grep("^\\s*date\\s*=", lines, value = TRUE))
  list(computed = setdiff(computed, dated))
}
