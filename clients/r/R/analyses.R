# The analyses. Each becomes a study file, so any key that the command knows passes through.

fed_fit <- function(formula, sites, ...) {
  analyse("fit", formula, sites, capture_options(parent.frame(), ...), match.call(), parent.frame())
}

fed_describe <- function(formula, sites, ...) {
  options <- c(capture_options(parent.frame(), ...), describe = TRUE)
  analyse("describe", formula, sites, options, match.call(), parent.frame())
}

fed_survival <- function(formula, sites, ...) {
  options <- c(capture_options(parent.frame(), ...), survival = TRUE)
  analyse("survival", formula, sites, options, match.call(), parent.frame())
}

fed_effect <- function(formula, sites, ...) {
  options <- c(capture_options(parent.frame(), ...), effect = TRUE)
  analyse("effect", formula, sites, options, match.call(), parent.frame())
}

fed_select <- function(formula, sites, ...) {
  options <- capture_options(parent.frame(), ...)
  options <- gathered(options, "select", c("folds", "fold_count", "score", "force"))
  analyse("select", formula, sites, options, match.call(), parent.frame())
}

fed_extend <- function(formula, sites, ...) {
  options <- gathered(capture_options(parent.frame(), ...), "extend", c(
    "external", "risk_column", "markers", "estimator", "replicates", "imputations", "external_n",
    "residual_sd"
  ))
  folder <- local_folder()
  options$extend$external <- model_file(options$extend[["external"]], folder)
  analyse("extend", formula, sites, options, match.call(), parent.frame())
}

fed_validate <- function(model, sites, ...) {
  folder <- local_folder()
  path <- model_file(model, folder)
  options <- c(capture_options(parent.frame(), ...), validation = path)
  formula <- parsed_call(read_json(path)[["formula"]] %||% fail("the model has no `formula`"))
  formula <- structure(formula %||% list(), class = "formula", .Environment = baseenv())
  analyse("validate", formula, sites, options, match.call(), parent.frame())
}

fed_privacy_cost <- function(rows, event_rate, coefficients, epsilon, delta = NULL, sites = 2) {
  given <- flags(rows = rows, event_rate = event_rate, coefficients = coefficients,
                 epsilon = epsilon, delta = delta, sites = sites)
  simplified(run_command(c("plan", "--json", given)))
}

# Moves the options that a study file has in a table of their own.
gathered <- function(options, table, keys) {
  own <- names(options) %in% keys
  inner <- stats::setNames(options[own], as.character(names(options)[own]))
  c(options[!own], stats::setNames(list(inner), table))
}

# These say how to run on one machine, and are no keys of a study.
running_keys <- c("site_column", "policy", "data_settings", "broker")

analyse <- function(command, formula, sites, options, call, env) {
  if (missing(sites)) fail("give the data as `sites`, as in sites = list(north = frame, ...)")
  running <- options[names(options) %in% running_keys]
  wait <- options[["wait"]]
  options <- options[!names(options) %in% c(running_keys, "wait")]
  federated <- inherits(sites, "fedlogit_federation")
  if (federated) refuse_running_keys(running) else sites <- as_sites(sites)
  seen <- if (federated) list() else look_at(sites, running[["site_column"]])

  model <- translate_formula(as_formula(formula, env), seen)
  study <- c(list(formula = model$text), as_keys(options, seen, env))
  columns <- columns_of(list(study))
  outcome <- outcome_column(model$formula)
  declared <- declared_levels(study[["variables"]], seen, c(columns$computed, study[["auxiliary"]]),
                              outcome, private = !is.null(study[["epsilon"]]))
  study$variables <- declared
  is_model <- !command %in% c("describe", "survival")
  if (is_model) study <- against_first_level(study, outcome, seen)
  if (is_model && command != "effect") warn_of_contrasts(list(model$formula), seen)

  folder <- local_folder()
  path <- file.path(folder, "study.toml")
  shown <- stats::setNames("the options", path)
  found <- if (federated) {
    study$name <- study[["name"]] %||% new_name()
    study$sites <- sites$sites
    submit_and_wait(sites, write_utf8(toml_lines(study), path), study$name, wait, shown)
  } else {
    write_utf8(toml_lines(study), path)
    # A message about a column that is not there lists the others, so then all are written.
    lacking <- !all(fold(setdiff(all.vars(parsed_call(model$text)), "site")) %in%
                      fold(c(seen$predictors, running[["site_column"]])))
    if (lacking) columns$named <- NULL
    arguments <- c(command, flags(study = path), study[["validation"]])
    run_on_sites(arguments, sites, seen, columns, running, shown)
  }
  as_result(found, model, seen, call)
}

# With a factor of more than two levels as its outcome, glm() sets the first against the rest.
against_first_level <- function(study, outcome, seen) {
  entry <- if (length(outcome) && outcome %in% seen$factors) study[["variables"]][[outcome]]
  binary <- identical(study[["family"]] %||% "binomial", "binomial")
  if (binary && length(entry[["levels"]]) > 2 && is.null(entry[["event"]])) {
    test <- paste0("I(", spelled_name(outcome), " != ", spelled_level(entry$levels[1]), ")")
    left <- regexpr("^(`[^`]*`|[^~`])*~", study$formula)
    study$formula <- paste(test, substring(study$formula, attr(left, "match.length")))
  }
  study
}

run_on_sites <- function(arguments, sites, seen, columns, running, shown) {
  folder <- local_folder()
  settings <- running[["data_settings"]]
  # Settings may derive a variable from any column.
  used <- if (is.null(settings) && length(columns$named)) c(columns$named, running[["site_column"]])
  if (isTRUE(seen$only_frames) && !is.character(settings)) {
    settings <- utils::modifyList(frame_settings, as.list(settings))
  }
  files <- write_sites(sites, folder, seen$levels, used, columns$computed)
  given <- flags(
    site_column = running[["site_column"]], broker = running[["broker"]],
    policy = settings_file(running[["policy"]], folder, "policy"),
    data_settings = settings_file(settings, folder, "data_settings")
  )
  written <- c(policy = "`policy`", data_settings = "`data_settings`")
  names(written) <- file.path(folder, paste0(names(written), ".toml"))
  fetch(c(arguments, names(files), given), c(shown, files[!is.na(files)], written))
}

# Runs a command that gives a result, and returns its `json` and its printed `text`.
fetch <- function(arguments, shown = character(), after = character()) {
  path <- file.path(local_folder(), "result.json")
  text <- run_command(c(arguments, flags(save = path), after), shown)
  list(json = read_utf8(path), text = text)
}
