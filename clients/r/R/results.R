# From the command's JSON to R objects, and back to files.

from_json <- function(lines, ...) jsonlite::parse_json(paste(lines, collapse = "\n"), ...)

simplified <- function(lines) from_json(lines, simplifyVector = TRUE)

read_json <- function(path) {
  if (!file.exists(path)) fail("there is no file ", path)
  tryCatch(from_json(read_utf8(path)), error = function(error) fail(path, " is not JSON"))
}

# jsonlite would round numbers to 15 digits.
as_json <- function(x) {
  if (is.null(x)) return("null")
  if (is.data.frame(x)) x <- lapply(seq_len(nrow(x)), function(i) as.list(x[i, , drop = FALSE]))
  if (is.matrix(x)) x <- lapply(seq_len(nrow(x)), function(i) as.list(unname(x[i, ])))
  items <- if (is.list(x)) vapply(x, as_json, "") else json_cells(x, as_number = FALSE)
  if (is.list(x) && !is.null(names(x))) {
    return(paste0("{", paste0(quoted(names(x)), ":", items, collapse = ",", recycle0 = TRUE), "}"))
  }
  if (is.list(x) || length(x) != 1) paste0("[", paste(items, collapse = ","), "]") else items
}

# `found` has the `json`, and may have the printed `text`. `model` is from translate_formula(),
# or is the plan that was run.
as_result <- function(found, model = NULL, seen = list(), call = NULL) {
  result <- simplified(found$json)
  has <- function(key) length(result[[key]]) > 0
  kind <- if (has("analyses")) {
    "results"
  } else if (has("groups")) {
    "survival"
  } else if (is.list(result[["effect"]])) {
    "effect"
  } else if ("coefficients" %in% names(result)) {
    "fit"
  } else if ("by_outcome" %in% names(result)) {
    "table"
  } else {
    fail("this is no result of fedlogit")
  }
  if (kind == "results") result <- plan_results(found$json, model, seen)
  if (kind == "fit") result <- as_fit(result, model, seen)
  if (kind == "effect") result <- as_effect(result, model, seen)
  if (!is.null(call)) result$call <- without_data(call)
  structure(result, json = found$json, text = found$text,
            class = c(paste0("fedlogit_", kind), "fedlogit_result"))
}

# do.call() puts the data themselves into a call, and a result must be safe to pass on.
without_data <- function(call) {
  if (is.function(call[[1]])) call[[1]] <- quote(fed_fit)
  map_arguments(call, function(x) {
    if (inherits(x, "formula")) attributes(x) <- NULL
    if (is.list(x) || is.function(x)) quote(`<data>`) else x
  })
}

# The result of each analysis that has finished, by its name.
plan_results <- function(json, plan, seen) {
  whole <- from_json(json)
  errors <- unlist(lapply(whole$analyses, `[[`, "error"))
  pending <- unlist(lapply(whole$analyses, `[[`, "stage"))
  finished <- whole$analyses[!names(whole$analyses) %in% c(names(errors), names(pending))]
  results <- Map(function(analysis, name) {
    model <- if (is.list(plan)) attr(plan$analyses[[name]], "model")
    as_result(list(json = as_json(analysis)), model, seen)
  }, finished, names(finished))
  structure(results, errors = errors, pending = pending)
}

`[[.fedlogit_results` <- function(x, i, ...) {
  if (is_string(i) && !i %in% names(x)) {
    if (i %in% names(attr(x, "errors"))) {
      fail("the analysis ", i, " failed: ", attr(x, "errors")[[i]], class = NULL)
    }
    if (i %in% names(attr(x, "pending"))) fail("the analysis ", i, " is not done", class = NULL)
    fail("the plan has no analysis ", i)
  }
  .subset2(x, i)
}

`$.fedlogit_results` <- function(x, name) x[[name]]

numbers_in <- function(table, key) as.double(table[[key]] %||% rep(NA, NROW(table)))

# A list of the JSON's coefficients as a table with R's names, in R's order. `from` is each row's
# place in the JSON.
coefficient_table <- function(rows, model, seen, aliased = character()) {
  padded <- function(values) c(values, rep(NA, length(aliased)))
  column <- function(key) padded(numbers_in(rows, key))
  named <- r_names(as.character(c(rows[["term"]], aliased)), model, seen)
  table <- data.frame(
    term = named$name, estimate = column("estimate"), std.error = column("std_error"),
    statistic = column("statistic"), p.value = column("p_value"), conf.low = column("conf_low"),
    conf.high = column("conf_high"), df = column("df"), from = padded(seq_len(NROW(rows)))
  )
  order <- named$order
  if (!is.null(rows[["outcome"]])) {
    table <- cbind(y.level = padded(rows$outcome), table)
    order <- order[order(match(table$y.level[order], unique(rows$outcome)))]
  }
  `rownames<-`(table[order, ], NULL)
}

parameter_names <- function(table) {
  if (is.null(table[["y.level"]])) table$term else paste0(table$y.level, ":", table$term)
}

# The model with any column that the command added, as it adds a treatment. Without a model from
# this session, the result's own formula stands for it.
fitted_model <- function(result, model) {
  written <- structure(parsed_call(result$formula), class = "formula", .Environment = globalenv())
  variables <- as.list(attr(model_terms(written), "variables"))[-1]
  model <- model %||% list(formula = written, sent = variables)
  known <- c(model$sent, as.list(attr(model_terms(model$formula), "variables")))
  for (column in Filter(is.name, variables[-1])) {
    if (!any(vapply(known, identical, NA, column))) {
      model$formula[[3]] <- call("+", model$formula[[3]], column)
      model$sent <- c(model$sent, column)
    }
  }
  c(model, written = written)
}

as_effect <- function(effect, model, seen) {
  if (NROW(effect[["balance"]])) {
    effect$balance$term <- r_names(effect$balance$term, fitted_model(effect, model), seen)$name
  }
  effect
}

as_fit <- function(fit, model, seen) {
  model <- fitted_model(fit, model)
  table <- coefficient_table(fit$coefficients, model, seen, unlist(fit[["aliased"]]))
  estimates <- stats::setNames(table$estimate, parameter_names(table))
  if (!is.null(table[["y.level"]])) {
    estimates <- matrix(estimates, length(unique(table$y.level)), byrow = TRUE,
                        dimnames = list(unique(table$y.level), unique(table$term)))
  }
  if (length(cuts <- fit[["thresholds"]])) {
    fit$zeta <- stats::setNames(cuts$estimate, cuts$term)
    rows <- coefficient_table(cuts, list(formula = y ~ 1, sent = list(quote(y))), list())
    rows$from <- rows$from + NROW(fit$coefficients)
    table <- rbind(table, rows)
    table$coef.type <- rep(c("coefficient", "scale"), c(length(estimates), nrow(rows)))
  }
  covariance <- fit[["joint_covariance"]] %||% fit[["covariance"]]
  if (length(covariance)) {
    fit$covariance <- covariance[table$from, table$from, drop = FALSE]
    dimnames(fit$covariance) <- rep(list(parameter_names(table)), 2)
  }
  if (length(fit[["crude"]])) fit$crude <- coefficient_table(fit$crude, model, seen)
  # The formula's own environment may hold the data, which saveRDS() would take along.
  fit$formula <- if (is.null(fit[["selection"]])) model$formula else model$written
  environment(fit$formula) <- globalenv()
  fit$coefficients <- estimates
  fit$table <- table[names(table) != "from"]
  fit
}

result_file <- function(result, folder) {
  if (!inherits(result, "fedlogit_result")) fail("give a result, as from fed_fit() or fed_run()")
  write_utf8(attr(result, "json"), file.path(folder, "saved.json"))
}

fed_save <- function(result, file) {
  if (!inherits(result, "fedlogit_result")) fail("give a result, as from fed_fit() or fed_run()")
  invisible(write_utf8(attr(result, "json"), full_path(file, "`file`")))
}

fed_read <- function(file) {
  read_json(path <- full_path(file, "`file`"))
  as_result(list(json = read_utf8(path)))
}

# The result's own warnings were raised when it was made.
report_command <- function(result, ...) {
  folder <- local_folder()
  path <- result_file(result, folder)
  known <- unlist(from_json(attr(result, "json"))[["warnings"]])
  withCallingHandlers(
    run_command(c("report", path, flags(...)), stats::setNames("the result", path)),
    fedlogit_warning = function(w) if (conditionMessage(w) %in% known) invokeRestart("muffleWarning")
  )
}

printed <- function(result) attr(result, "text") %||% report_command(result)

fed_report <- function(result, file = NULL, figures = NULL, figure_format = NULL, tables = NULL) {
  paths <- Filter(Negate(is.null), list(output = file, figures = figures, tables = tables))
  if (!length(paths)) {
    writeLines(printed(result))
  } else {
    paths <- lapply(paths, full_path, "each of `file`, `figures` and `tables`")
    do.call(report_command, c(list(result, figure_format = figure_format), paths))
  }
  invisible(result)
}

print.fedlogit_result <- function(x, ...) {
  writeLines(printed(x))
  invisible(x)
}

summary.fedlogit_result <- function(object, ...) object
