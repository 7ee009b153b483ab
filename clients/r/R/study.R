# From the arguments of an R function to the keys of a study.

column_keys <- c("weights", "cluster", "treatment", "by", "date", "site_column", "risk_column")

# The values of `...`. As in glm(), `subset` is a condition, and a column may be named bare.
capture_options <- function(.env, ...) {
  written <- as.list(substitute(list(...)))[-1]
  keys <- names(written) %||% character(length(written))
  if (!all(nzchar(keys))) fail("every option needs its name, as in family = \"gaussian\"")
  if (anyDuplicated(keys)) fail("`", keys[duplicated(keys)][1], "` is given twice")
  options <- list()
  for (i in seq_along(written)) {
    options[[keys[i]]] <- if (keys[i] == "subset" && is.language(written[[i]])) {
      structure(call("~", written[[i]]), class = "formula", .Environment = .env)
    } else if (keys[i] %in% column_keys && is.name(written[[i]])) {
      value <- tryCatch(list(...elt(i)), error = function(error) list(NA))[[1]]
      if (is.null(value) || is_string(value) || isFALSE(value)) value else as_utf8(written[[i]])
    } else {
      ...elt(i)
    }
  }
  options
}

family_name <- function(family) {
  if (is.function(family)) family <- family()
  if (!inherits(family, "family")) return(family)
  link <- c(binomial = "logit", gaussian = "identity", poisson = "log")[family$family]
  if (is.na(link) || link != family$link) {
    fail("fedlogit has no family ", family$family, " with the link ", family$link,
         "; ?fed_fit lists those that it has")
  }
  family$family
}

# A data frame gives the levels of its factors, and a bare vector is a variable's levels.
as_dictionary <- function(variables) {
  if (is.data.frame(variables)) {
    variables <- lapply(Filter(function(x) is.factor(x) || is.logical(x), variables), function(x) {
      levels(x) %||% c(FALSE, TRUE)
    })
  }
  if (length(variables) && (!is.list(variables) || is.null(names(variables)))) {
    fail("`variables` must be a named list, as in list(sex = c(\"female\", \"male\"))")
  }
  lapply(variables, function(entry) {
    if (!is.list(entry)) entry <- list(levels = entry)
    if (is.logical(entry[["levels"]])) entry$levels <- as.character(entry$levels)
    entry
  })
}

as_keys <- function(options, seen, env) {
  if (!is.null(options[["family"]])) options$family <- family_name(options$family)
  options$variables <- if (length(options[["variables"]])) as_dictionary(options$variables)
  if (!isFALSE(options[["include"]])) {
    conditions <- lapply(options[intersect(c("include", "subset"), names(options))],
                         translate_conditions, seen, env)
    options$subset <- NULL
    options$include <- if (length(conditions)) do.call(c, unname(conditions))
  }
  options
}

# The columns that some studies compute with, and those that they name in any way.
columns_of <- function(studies) {
  names_in <- function(text) {
    text <- gsub("'[^'`]*'|\"[^\"`]*\"", " ", as_utf8(text))
    found <- regmatches(text, gregexpr("`[^`]+`|[\\p{L}\\p{M}\\p{N}._]+", text, perl = TRUE))
    gsub("`", "", unlist(found), fixed = TRUE)
  }
  computed <- unlist(lapply(studies, function(study) study[c("formula", "include")]))
  others <- unlist(lapply(studies, function(study) study[names(study) != "variables"]))
  list(computed = names_in(computed), named = c(names_in(computed), as_utf8(others)))
}

# The command infers levels from a data frame as glm() does, and drops those that no usable row
# has. They are declared only where it would infer something else, or nothing.
declared_levels <- function(variables, seen, columns, outcomes, private) {
  for (name in intersect(names(seen$levels), columns)) {
    levels <- seen$levels[[name]]
    if (any(fold(levels) == "")) warn("`", name, "`: blank text was taken as missing.")
    levels <- levels[fold(levels) != ""]
    if (!is.null(variables[[name]][["levels"]])) next
    if (anyDuplicated(fold(levels))) {
      alike <- levels[fold(levels) == fold(levels)[duplicated(fold(levels))][1]]
      fail("`", name, "` has the levels ", paste(quoted(alike), collapse = " and "), ", which ",
           "fedlogit takes for one, as it ignores case and spacing. Merge them, or rename one.")
    }
    unreadable <- levels[fold(levels) %in% missing_spellings]
    if (length(unreadable) && !seen$only_frames) {
      fail("`", name, "` has the level ", quoted(unreadable[1]), ", which is a missing value in ",
           "the other sites' files. Make it NA, or rename it.")
    }
    is_outcome <- name %in% outcomes && name %in% seen$factors
    if (length(levels) > 1 && (private || is_outcome || length(unreadable))) {
      variables[[name]] <- c(variables[[name]], list(levels = levels))
    }
  }
  variables
}

outcome_column <- function(formula) {
  outcome <- formula[[2]]
  if (is_call_to(outcome, c("factor", "as.factor")) && length(outcome) == 2) outcome <- outcome[[2]]
  if (is.name(outcome)) as_utf8(outcome)
}

warn_of_contrasts <- function(formulas, seen) {
  predictors <- unlist(lapply(formulas, function(formula) all.vars(formula[[3]])))
  for (name in intersect(as_utf8(predictors), seen$other_contrasts)) {
    warn("`", name, "`: each level is compared with the first, as by contr.treatment. glm() ",
         "would give other coefficients for the same model, as it does for an ordered factor.")
  }
}

# A saved result, a fit from this package, a glm, or a list with the keys of a typed model.
model_file <- function(model, folder) {
  if (is.null(model)) return(NULL)
  if (is_string(model)) return(full_path(model, "a model"))
  if (inherits(model, "fedlogit_result")) return(result_file(model, folder))
  if (inherits(model, "lm")) model <- typed_from_lm(model)
  if (!is.list(model)) fail("a model must be a fit, a path, or a list as ?fed_validate shows")
  if (inherits(model[["formula"]], "formula")) model$formula <- translate_formula(model$formula)$text
  if (is.numeric(estimates <- model[["coefficients"]])) {
    model$coefficients <- unname(Map(list, term = names(estimates), estimate = estimates))
  }
  write_utf8(as_json(as_keys(model, list(), emptyenv())), file.path(folder, "model.json"))
}

# The command reads sex[T.male] where R has sexmale.
typed_from_lm <- function(fit) {
  model <- translate_formula(stats::formula(fit))
  if (anyNA(stats::coef(fit)) || !all(fit$contrasts %in% "contr.treatment") ||
      !is.null(fit$call$offset)) {
    fail("the model needs treatment contrasts, no NA among its coefficients, and any offset in ",
         "its formula")
  }
  codes <- attr(stats::terms(fit), "factors")
  classes <- attr(stats::terms(fit), "dataClasses")
  spellings <- unlist(lapply(seq_along(model$sent)[-1], function(i) {
    text <- if (is.name(model$sent[[i]])) as_utf8(model$sent[[i]]) else expression_text(model$sent[[i]])
    levels <- fit$xlevels[[names(classes)[i]]]
    if (is.null(levels)) {
      return(stats::setNames(text, paste0(rownames(codes)[i], if (classes[i] == "logical") "TRUE")))
    }
    stats::setNames(paste0(text, "[T.", levels, "]"), paste0(rownames(codes)[i], levels))
  }))
  terms <- vapply(strsplit(names(stats::coef(fit)), ":", fixed = TRUE), function(parts) {
    paste(ifelse(parts %in% names(spellings), spellings[parts], parts), collapse = ":")
  }, "")
  family <- family_name(stats::family(fit))
  levels <- fit$xlevels
  names(levels) <- sub("^(?:as[.])?factor[(]([^,()]+)[)]$", "\\1", names(levels), perl = TRUE)
  typed <- list(
    formula = model$text, family = family, n = stats::nobs(fit),
    coefficients = stats::setNames(stats::coef(fit), terms), covariance = unname(stats::vcov(fit)),
    variables = levels[names(levels) %in% all.vars(model$formula)]
  )
  if (family == "gaussian") typed$residual_sd <- stats::sigma(fit)
  typed
}
