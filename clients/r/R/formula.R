# From R's formulas and conditions to the text that the command reads. The command judges that
# text. This file only spells out what R would take from the session, and what R lets one omit.

is_call_to <- function(x, names) is.call(x) && is.name(x[[1]]) && as.character(x[[1]]) %in% names

term_operators <- c("+", "-", "*", ":", "^", "(", "/", "%in%")
comparisons <- c("<", "<=", ">", ">=", "==", "!=", "!", "&")

map_arguments <- function(call, f, ...) {
  for (i in seq_along(call)[-1]) {
    if (!is.null(call[[i]]) && !identical(call[[i]], quote(expr = ))) call[[i]] <- f(call[[i]], ...)
  }
  call
}

without_parentheses <- function(x) if (is_call_to(x, "(")) without_parentheses(x[[2]]) else x

without_namespace <- function(x) {
  if (is.call(x) && is_call_to(x[[1]], "::")) x[[1]] <- x[[1]][[3]]
  x
}

# deparse() would escape text that the locale lacks, and the command reads no escapes. So text
# and names are set aside while it works.
expression_text <- function(x) {
  aside <- character()
  set_aside <- function(text) {
    aside <<- c(aside, text)
    as.name(paste0("ASIDE", length(aside), "_"))
  }
  prepare <- function(x) {
    if (is.call(x)) return(map_arguments(without_namespace(x), prepare))
    if (is.name(x)) return(set_aside(spelled_name(as_utf8(x))))
    if (length(x) != 1) return(as.call(c(as.name("c"), lapply(unname(x), prepare))))
    if (is.na(x)) return(NA)
    if (is.character(x) || is.factor(x)) return(set_aside(spelled_level(as_utf8(x))))
    if (is.logical(x)) return(unname(x))
    # A date is a number of days, as its column is.
    number <- set_aside(number_text(abs(as.double(x))))
    if (as.double(x) < 0) call("-", number) else number
  }
  text <- paste(trimws(deparse(prepare(x), width.cutoff = 500, control = NULL)), collapse = " ")
  at <- gregexpr("ASIDE[0-9]+_", text)
  regmatches(text, at) <- list(aside[as.integer(gsub("\\D", "", regmatches(text, at)[[1]]))])
  as_utf8(text)
}

spelled_name <- function(name) {
  if (name == "." || grepl("^[.]?\\p{L}[\\p{L}0-9._]*$", name, perl = TRUE)) return(name)
  if (grepl("`", name, fixed = TRUE)) fail("rename the column ", name, ", as it has a backquote")
  paste0("`", name, "`")
}

spelled_level <- function(level) {
  marks <- Filter(function(mark) !grepl(mark, level, fixed = TRUE), c("'", "\""))
  if (!length(marks)) fail("a formula cannot name the level ", level, ", which has both quotes")
  paste0(marks[1], level, marks[1])
}

# Puts in the values that R would find in the session, as for I(age > cutoff). That is safe only
# where the columns are known, since a site's column may share its name with a variable here.
with_constants <- function(x, columns, env) {
  if (!is.call(x) && !is.name(x)) return(x)
  used <- all.vars(if (is_call_to(x, "$")) x[[2]] else x)
  is_date <- is_call_to(x, c("as.Date", "as.POSIXct"))
  own <- if (length(used)) !is.null(columns) && !any(fold(used) %in% fold(columns)) else is_date
  if (own) {
    value <- tryCatch(eval(x, env), error = function(error) NULL)
    if (is.atomic(value) && length(value) %in% 1:500) return(value)
  }
  if (is.call(x)) map_arguments(x, with_constants, columns, env) else x
}

# Each variable of a model in R's order: a column or a call, but no operator of the formula.
map_variables <- function(x, f) {
  if (is_call_to(x, term_operators)) return(map_arguments(x, map_variables, f))
  if (is.numeric(x) || is_call_to(x, "|")) x else f(x)
}

as_formula <- function(formula, env) {
  if (is_string(formula)) formula <- tryCatch(str2lang(formula), error = function(error) NULL)
  # bquote() gives a call, which is not yet a formula.
  if (is_call_to(formula, "~") && !inherits(formula, "formula")) {
    formula <- structure(formula, class = "formula", .Environment = env)
  }
  if (!inherits(formula, "formula") || length(formula) != 3) {
    fail("a formula is an outcome, `~` and the predictors, as in died ~ age + sex")
  }
  formula
}

model_terms <- function(formula, ...) {
  tryCatch(stats::terms(formula, ...), error = function(error) fail(conditionMessage(error)))
}

# Writes out `.`, `a / b` and `a %in% b`, which the command does not take.
written_out <- function(formula, columns) {
  nests <- function(x) {
    is_call_to(x, c("/", "%in%")) ||
      (is_call_to(x, term_operators) && any(vapply(as.list(x)[-1], nests, NA)))
  }
  dot <- "." %in% all.vars(formula[[3]])
  if (dot && is.null(columns)) {
    fail("`.` needs a data frame among the sites to say what the columns are; list the predictors")
  }
  if (!dot && !nests(formula[[3]])) return(formula)
  header <- structure(rep(list(logical()), length(columns)), names = columns, class = "data.frame")
  stats::formula(model_terms(formula, data = if (dot) header, simplify = TRUE))
}

# The command's `text`, and what is needed to name its coefficients as R would: the `formula` as
# R has it, and for each of its variables the one that was `sent`.
translate_formula <- function(formula, seen = list()) {
  formula <- written_out(formula, seen$predictors)
  env <- environment(formula)
  terms <- model_terms(formula)
  variables <- as.list(attr(terms, "variables"))[-1]
  # R takes TRUE and FALSE for a factor. That differs from 0 and 1 where both get a coefficient.
  codes <- attr(terms, "factors")
  in_full <- if (length(codes)) rowSums(codes == 2) > 0 else logical(length(variables))
  survival <- is_call_to(without_namespace(formula[[2]]), "Surv")
  in_full <- in_full | (!attr(terms, "intercept") && !survival)

  translate <- function(x, as_factor = FALSE) {
    if (is_call_to(x, "|")) return(x)
    x <- without_namespace(without_parentheses(x))
    # In strata(), `site` is the study's sites, whatever the session has by that name.
    if (is.call(x) && !is_call_to(x, "strata")) {
      x <- map_arguments(x, with_constants, seen$columns, env)
    }
    if (is_call_to(x, comparisons)) x <- call("I", x)
    if (as_factor && is_logical(x, seen)) call("factor", if (is.call(x)) x[[2]] else x) else x
  }
  sent <- Map(translate, variables, in_full & seq_along(variables) > 1)
  right <- map_variables(formula[[3]], function(x) {
    sent[[Position(function(known) identical(known, x), variables, right = TRUE)]]
  })
  left <- sent[[1]]
  if (is_call_to(left, c(term_operators, "|"))) left <- call("I", left)
  list(text = expression_text(call("~", left, right)), formula = formula, sent = sent)
}

is_logical <- function(x, seen) {
  if (is.name(x)) return(as_utf8(x) %in% seen$logical)
  is_call_to(x, "I") && is_call_to(without_parentheses(x[[2]]), c(comparisons, "|", "%in%"))
}

# The command takes no bare column for a condition. In R, any number but 0 is true.
as_test <- function(x, seen) {
  if (is_call_to(x, c("(", "!", "&", "|"))) return(map_arguments(x, as_test, seen))
  if (!is.name(x)) return(x)
  if (is_logical(x, seen)) call("==", x, TRUE) else call("!=", x, FALSE)
}

# Conditions are text, one-sided formulas or calls. Their names are labels for the report.
translate_conditions <- function(given, seen, env) {
  if (is.language(given) && !is.expression(given)) given <- list(given)
  translate <- function(condition, label) {
    if (is_call_to(condition, "~")) {
      if (length(condition) != 2) fail("a condition is a one-sided formula, as in ~ age >= 18")
      env <- environment(condition) %||% env
      condition <- condition[[2]]
    }
    if (is.language(condition)) {
      condition <- expression_text(as_test(with_constants(condition, seen$columns, env), seen))
    }
    if (nzchar(label)) list(condition = condition, label = label) else condition
  }
  unname(Map(translate, as.list(given), names(given) %||% character(length(given))))
}
