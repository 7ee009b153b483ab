# What a glm or a coxph object answers.

is_cox <- function(fit) identical(fit[["family"]], "cox")

coef.fedlogit_fit <- function(object, complete = TRUE, ...) {
  estimates <- object$coefficients
  if (complete || is.matrix(estimates)) estimates else estimates[!is.na(estimates)]
}

vcov.fedlogit_fit <- function(object, complete = TRUE, ...) {
  if (!length(object[["covariance"]])) {
    fail("this fit has no covariance, as a penalised or a typed model has none")
  }
  kept <- complete | !is.na(object$table$estimate)
  object$covariance[kept, kept, drop = FALSE]
}

# The command's own bounds are at 95%. Others are as far out as the same distribution puts them.
wald_bounds <- function(table, level) {
  if (!is.numeric(level) || length(level) != 1 || !isTRUE(level > 0 && level < 1)) {
    fail("the level of an interval must be between 0 and 1")
  }
  if (level == 0.95) return(cbind(table$conf.low, table$conf.high))
  df <- replace(table$df, is.na(table$df), Inf)
  margin <- stats::qt((1 + level) / 2, df) * table$std.error
  cbind(table$estimate - margin, table$estimate + margin)
}

confint.fedlogit_fit <- function(object, parm, level = 0.95, ...) {
  table <- object$table[seq_along(object$coefficients), ]
  bounds <- wald_bounds(table, level)
  percents <- format(50 * c(1 - level, 1 + level), trim = TRUE, scientific = FALSE, digits = 3)
  dimnames(bounds) <- list(parameter_names(table), paste(percents, "%"))
  if (missing(parm)) bounds else bounds[parm, , drop = FALSE]
}

coef.fedlogit_effect <- function(object, ...) {
  table <- effect_table(object)
  stats::setNames(table$estimate, table$term)
}

confint.fedlogit_effect <- function(object, parm, level = 0.95, ...) {
  if (!identical(level, 0.95)) fail("an effect has only 95% intervals")
  table <- effect_table(object)
  bounds <- cbind("2.5 %" = stats::setNames(table$conf.low, table$term), "97.5 %" = table$conf.high)
  if (missing(parm)) bounds else bounds[parm, , drop = FALSE]
}

nobs.fedlogit_result <- function(object, ...) .subset2(object, "n")

# As for coxph, the size of a Cox model is its number of events.
nobs.fedlogit_fit <- function(object, ...) object[[if (is_cox(object)) "events" else "n"]]

formula.fedlogit_fit <- function(x, ...) x$formula

terms.fedlogit_fit <- function(x, ...) stats::terms(x$formula)

deviance.fedlogit_fit <- function(object, ...) object[["deviance"]]

df.residual.fedlogit_fit <- function(object, ...) object[["df_residual"]]

sigma.fedlogit_fit <- function(object, ...) {
  object[["residual_sd"]] %||% fail("only a linear model has a residual SD")
}

family.fedlogit_fit <- function(object, ...) {
  switch(object$family, binomial = stats::binomial(), gaussian = stats::gaussian(),
         poisson = stats::poisson(), fail("R has no family object for ", object$family))
}

# The command gives the AIC, which is -2 times the log-likelihood plus 2 for each parameter.
logLik.fedlogit_fit <- function(object, ...) {
  if (is.null(object[["aic"]])) fail("this fit has no likelihood to compare with another")
  sites <- object[["site_effects"]]
  baselines <- if (is.null(sites) || is_cox(object)) 0 else if (sites$kind == "fixed") sites$sites - 1 else 1
  spreads <- lengths(object[c("residual_sd", "theta", "group_effects")]) > 0
  df <- sum(!is.na(object$table$estimate)) + sum(spreads) + baselines
  structure(df - object$aic / 2, df = df, nobs = stats::nobs(object), class = "logLik")
}

residuals.fedlogit_fit <- function(object, ...) {
  fail("a fit holds no patient's row, so it has no residuals; use predict() with `newdata`")
}

fitted.fedlogit_fit <- function(object, ...) stats::predict(object)

print_heading <- function(x) {
  if (is.null(x[["call"]])) {
    cat("\nFormula: ", deparse1(x$formula), "\n\n", sep = "")
  } else {
    cat("\nCall:\n", paste(deparse(x$call), collapse = "\n"), "\n\n", sep = "")
  }
}

print_figures <- function(x, digits) {
  line <- function(label, value, ...) {
    if (length(value)) cat(label, ": ", format(value, digits = max(5, digits + 1)), ..., "\n", sep = "")
  }
  cat("\n", x$n, " rows from ", length(x$sites), ngettext(length(x$sites), " site", " sites"),
      if (length(x[["events"]])) paste0(", with ", x$events, " events"), "\n", sep = "")
  if (isTRUE(x[["dropped"]][["rows"]] > 0)) line("Dropped for missing values", x$dropped$rows)
  if (!is_cox(x)) {
    line("Null deviance", x[["null_deviance"]])
    line("Residual deviance", x[["deviance"]],
         paste0(" on ", x[["df_residual"]], " degrees of freedom", recycle0 = TRUE))
  }
  line("Residual standard error", x[["residual_sd"]])
  line("Theta", x[["theta"]])
  line("SD of the sites' intercepts", x[["site_effects"]][["sd"]])
  line("SD of the groups' intercepts", x[["group_effects"]][["sd"]])
  line("Strength of the penalty", x[["penalty"]][["strength"]])
  line("AIC", x[["aic"]])
  line("AUC", x[["auc"]])
  line("Concordance", x[["concordance"]])
  if (isFALSE(x[["converged"]])) cat("The fit is not final.\n")
}

print.fedlogit_fit <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  print_heading(x)
  cat("Coefficients:\n")
  print(x$coefficients, digits = digits)
  if (length(x[["zeta"]])) {
    cat("\nIntercepts:\n")
    print(x$zeta, digits = digits)
  }
  print_figures(x, digits)
  invisible(x)
}

summary.fedlogit_fit <- function(object, ...) {
  table <- object$table[!is.na(object$table$estimate), ]
  test <- if (all(is.na(table$df))) "z" else "t"
  shown <- as.matrix(table[c("estimate", "std.error", "statistic", "p.value")])
  dimnames(shown) <- list(
    parameter_names(table),
    c("Estimate", "Std. Error", paste(test, "value"), paste0("Pr(>|", test, "|)"))
  )
  summary <- unclass(object)
  attributes(summary) <- list(names = names(summary))
  if (is_cox(object)) {
    ratios <- exp(cbind(table$estimate, -table$estimate, table$conf.low, table$conf.high))
    dimnames(ratios) <- list(table$term, c("exp(coef)", "exp(-coef)", "lower .95", "upper .95"))
    summary$conf.int <- ratios
    shown <- cbind(shown[, 1, drop = FALSE], ratios[, 1], shown[, -1, drop = FALSE])
    colnames(shown)[1:4] <- c("coef", "exp(coef)", "se(coef)", test)
  }
  summary$coefficients <- shown
  summary$aliased <- stats::setNames(is.na(object$table$estimate), parameter_names(object$table))
  summary$null.deviance <- object[["null_deviance"]]
  summary$df.residual <- object[["df_residual"]]
  structure(summary, class = "summary.fedlogit_fit")
}

print.summary.fedlogit_fit <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  print_heading(x)
  cat("Coefficients:", if (any(x$aliased)) paste0(" (", sum(x$aliased), " not defined)"), "\n", sep = "")
  if (anyNA(x$coefficients)) {
    print(x$coefficients[, colSums(!is.na(x$coefficients)) > 0, drop = FALSE], digits = digits)
  } else {
    stats::printCoefmat(x$coefficients, digits = digits, ...)
  }
  if (length(x[["conf.int"]])) {
    cat("\n")
    print(x$conf.int, digits = digits)
  }
  if (length(x[["subgroups"]])) {
    cat("\nThe treatment's coefficient in each subgroup:\n")
    print(subgroup_table(x), digits = digits, row.names = FALSE)
  }
  print_figures(x, digits)
  for (text in x[["warnings"]]) writeLines(strwrap(paste("Warning:", text), exdent = 2))
  invisible(x)
}
