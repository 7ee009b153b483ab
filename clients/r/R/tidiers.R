# broom's tidy() and glance(). They are registered when broom is loaded, so it is no dependency.

as_tidy <- function(table) {
  rownames(table) <- NULL
  if (requireNamespace("tibble", quietly = TRUE)) tibble::as_tibble(table) else table
}

# Tables on top of each other. Each gets NA for the columns that it lacks.
stacked <- function(tables) {
  tables <- Filter(NROW, unname(tables))
  columns <- unique(unlist(lapply(tables, names)))
  filled <- lapply(tables, function(table) {
    table[setdiff(columns, names(table))] <- NA
    table[columns]
  })
  do.call(rbind, filled) %||% data.frame()
}

# One row of the record's single values, with broom's names.
as_row <- function(record, keys = names(record)) {
  values <- lapply(stats::setNames(nm = keys), function(key) record[[key]] %||% NA)
  values <- Filter(function(value) is.atomic(value) && length(value) == 1, values)
  names(values) <- chartr("_", ".", names(values))
  data.frame(values, check.names = FALSE)
}

estimate_keys <- c("estimate", "std_error", "p_value", "conf_low", "conf_high")

# The command gives ratios. Here they are on the scale of the coefficients, as in any tidy().
subgroup_table <- function(fit) {
  subgroups <- fit$subgroups
  linear <- fit$family == "gaussian"
  scale <- if (linear) identity else log
  stacked(Map(function(variable, p, levels) {
    column <- function(key) numbers_in(levels, key)
    data.frame(
      variable = variable, level = levels$level, n = column("n"), events = column("events"),
      estimate = scale(column("estimate")), std.error = column("std_error"),
      p.value = column("p_value"), conf.low = scale(column("conf_low")),
      conf.high = scale(column("conf_high")), interaction.p = p
    )
  }, subgroups$variable, numbers_in(subgroups, "interaction_p"), subgroups$levels))
}

tidy.fedlogit_fit <- function(x, conf.int = FALSE, conf.level = 0.95, exponentiate = FALSE,
                              component = c("coefficients", "crude", "subgroups"), ...) {
  component <- match.arg(component)
  if (component != "coefficients" && !length(x[[component]])) {
    fail("the fit has no `", component, "`; ask for them in fed_fit()")
  }
  table <- switch(component, coefficients = x$table, crude = x$crude, subgroups = subgroup_table(x))
  if (component == "subgroups" && conf.level != 0.95) fail("subgroups have only 95% intervals")
  table[c("conf.low", "conf.high")] <- as.data.frame(wald_bounds(table, conf.level))
  if (exponentiate) {
    scaled <- c("estimate", "conf.low", "conf.high")
    table[scaled] <- exp(table[scaled])
  }
  as_tidy(table[setdiff(names(table), c("df", "from", if (!conf.int) c("conf.low", "conf.high")))])
}

glance.fedlogit_fit <- function(x, ...) {
  likelihood <- if (!is.null(x[["aic"]])) stats::logLik(x)
  common <- list(logLik = c(likelihood), AIC = x[["aic"]],
                 BIC = if (length(likelihood)) stats::BIC(likelihood))
  figures <- if (is_cox(x)) {
    c(list(n = x$n, nevent = x[["events"]], concordance = x[["concordance"]]), common, nobs = x$n)
  } else {
    intercept <- attr(stats::terms(x), "intercept")
    c(list(null.deviance = x[["null_deviance"]], df.null = (x[["total_weight"]] %||% x$n) - intercept),
      common, list(deviance = x[["deviance"]], df.residual = x[["df_residual"]], nobs = x$n))
  }
  as_tidy(as_row(figures))
}

tidy.fedlogit_results <- function(x, ...) {
  fits <- Filter(function(result) inherits(result, "fedlogit_fit"), unclass(x))
  as_tidy(stacked(Map(function(fit, name) {
    table <- as.data.frame(tidy.fedlogit_fit(fit, ...))
    cbind(analysis = rep(name, nrow(table)), table)
  }, fits, names(fits))))
}

glance.fedlogit_results <- function(x, ...) {
  fits <- Filter(function(result) inherits(result, "fedlogit_fit"), unclass(x))
  as_tidy(stacked(Map(function(fit, name) {
    cbind(analysis = name, glance.fedlogit_fit(fit))
  }, fits, names(fits))))
}

tidy.fedlogit_survival <- function(x, component = c("curve", "at", "groups"), ...) {
  component <- match.arg(component)
  groups <- jsonlite::flatten(x$groups)
  if (component == "groups") {
    table <- Filter(is.atomic, groups)
  } else {
    table <- stacked(Map(function(points, level) {
      if (NROW(points)) cbind(jsonlite::flatten(points), strata = level)
    }, groups[[component]], groups$level))
  }
  broom <- c(at_risk = "n.risk", events = "n.event", censored = "n.censor", survival = "estimate",
             level = "strata")
  names(table) <- ifelse(names(table) %in% names(broom), broom[names(table)],
                         chartr("_", ".", names(table)))
  as_tidy(table)
}

glance.fedlogit_survival <- function(x, ...) {
  test <- as_row(x[["log_rank"]], c("statistic", "df", "p_value"))
  as_tidy(cbind(test, nevent = x[["events"]] %||% NA, nobs = x$n))
}

tidy.fedlogit_effect <- function(x, component = c("effect", "balance"), ...) {
  if (match.arg(component) == "balance") return(as_tidy(as.data.frame(x[["balance"]])))
  as_tidy(effect_table(x))
}

effect_table <- function(x) {
  measures <- Filter(length, x$effect[c("difference", "ratio", "hazard_ratio")])
  stacked(Map(function(measure, name) {
    cbind(term = name, as_row(measure, estimate_keys))
  }, measures, names(measures)))
}

tidy.fedlogit_table <- function(x, ...) {
  whole <- from_json(attr(x, "json"))
  groups <- c(list(whole), if (length(whole[["by_group"]])) whole$by_group else whole$by_outcome)
  rows <- function(group, name) {
    stacked(lapply(group$variables, function(variable) {
      figures <- as_row(variable, c("missing", "mean", "sd", "median", "q1", "q3"))
      counts <- lapply(variable[["levels"]] %||% list(), as_row, c("level", "n"))
      if (!length(counts)) counts <- list(data.frame(level = NA_character_, n = NA_integer_))
      cbind(group = name, variable = variable$name, stacked(counts), figures)
    }))
  }
  as_tidy(stacked(Map(rows, groups, c(NA_character_, names(groups)[-1]))))
}
