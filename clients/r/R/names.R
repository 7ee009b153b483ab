# From the command's names of coefficients, such as age:sex[T.male], to R's, and into R's order.

fold <- function(text) tolower(trimws(gsub("\\s+", " ", as_utf8(text))))

# The command's spelling of a call, as R reads it. Each name is backquoted first, since R would
# stumble on one such as `function`, or on letters that the locale lacks.
parsed_call <- function(text) {
  text <- gsub("\\", "\\\\", as_utf8(text), fixed = TRUE)
  at <- gregexpr(paste0(
    "(?:'[^']*'|\"[^\"]*\"|`[^`]*`|%in%|[.]?[0-9][0-9.]*(?:e[-+]?[0-9]+)?)(*SKIP)(*FAIL)|",
    "[\\p{L}._][\\p{L}\\p{M}\\p{N}._]*"
  ), text, perl = TRUE)
  names <- regmatches(text, at)[[1]]
  constant <- names %in% c("TRUE", "FALSE", "Inf")
  regmatches(text, at) <- list(ifelse(constant, names, paste0("`", names, "`")))
  if (in_c_locale()) Encoding(text) <- "unknown"
  tryCatch(str2lang(text), error = function(error) NULL)
}

# The same for two spellings of one variable. The command places a spline's knots, so they are
# left out.
variable_key <- function(text) {
  plain <- function(x) {
    x <- without_parentheses(x)
    if (!is.call(x)) return(x)
    if (is_call_to(x, "rcs")) x <- x[1:2]
    if (is_call_to(x, "c") && length(x) == 2) return(plain(x[[2]]))
    as.call(unname(as.list(map_arguments(x, plain))))
  }
  parsed <- parsed_call(text)
  if (is.null(parsed)) text else expression_text(plain(parsed))
}

# A call with balanced parentheses, in which quoted text may hold anything.
call_pattern <- "^[A-Za-z.][A-Za-z0-9._]*(\\((?:[^()'\"`]++|'[^']*'|\"[^\"]*\"|`[^`]*`|(?1))*\\))"

# The parts whose product a coefficient is, each with its `variable` and the `suffix` that follows
# it. Names and levels may hold colons and brackets, so each place to cut is tried in turn.
split_term <- function(term, columns) {
  heads <- c(columns[startsWith(term, columns)],
             regmatches(term, regexpr(call_pattern, term, perl = TRUE)))
  for (head in heads[order(-nchar(heads))]) {
    rest <- substring(term, nchar(head) + 1)
    is_spline <- !head %in% columns && startsWith(head, "rcs(")
    for (end in c(setdiff(gregexpr(":", rest, fixed = TRUE)[[1]], -1), nchar(rest) + 1)) {
      suffix <- substr(rest, 1, end - 1)
      if (!is_spline && !grepl("^(\\[.*\\])?$", suffix)) next
      last <- end > nchar(rest)
      others <- if (!last) split_term(substring(rest, end + 1), columns)
      if (last || length(others)) return(c(list(list(variable = head, suffix = suffix)), others))
    }
  }
  list()
}

# R rounds the breaks of cut() in its labels, and pads Inf.
band_label <- function(x, level) {
  while (is_call_to(x, c("relevel", "factor", "as.factor"))) x <- x[[2]]
  if (!is_call_to(x, "cut") || "labels" %in% names(x)) return(level)
  # The call may come from a saved file, so it can reach nothing but these functions.
  allowed <- list2env(mget(c("cut", "c", "seq", ":", "-", "+", "T", "F"), baseenv()),
                      parent = emptyenv())
  x[[2]] <- numeric()
  lower <- as.double(sub("^.(.*),.*$", "\\1", level))
  levels(eval(x, allowed))[which.min(abs(atan(sort(eval(x[[3]], allowed))) - atan(lower)))]
}

# What R appends to a variable's name in the name of a coefficient.
r_suffix <- function(part, sent, seen) {
  call <- if (is.name(sent)) sent else parsed_call(part$variable)
  if (is_call_to(call, "rcs")) return(part$suffix)
  if (!nzchar(part$suffix)) return(if (is_logical(call, seen)) "TRUE" else "")
  level <- substr(part$suffix, 2, nchar(part$suffix) - 1)
  column <- as_utf8(all.vars(sent %||% call)[1])
  known <- seen$levels[[column]]
  if (!fold(level) %in% fold(known) || fold(substring(level, 3)) %in% fold(known)) {
    level <- sub("^T[.]", "", level)
  }
  if (is.null(known) && fold(level) %in% c("true", "false")) return(toupper(level))
  # The command trims the spaces in a level.
  c(known[fold(known) == fold(level)], band_label(call, level))[1]
}

# R's `name` for each of the command's, and the `order` that puts them as R would.
r_names <- function(terms, model, seen = list()) {
  layout <- model_terms(model$formula)
  variables <- as.list(attr(layout, "variables"))[-1]
  labels <- vapply(variables, function(x) as_utf8(deparse1(x, backtick = TRUE, control = NULL)), "")
  plain <- vapply(model$sent, is.name, NA)
  columns <- vapply(model$sent[plain], as_utf8, "")
  keys <- vapply(model$sent, function(x) variable_key(expression_text(x)), "")
  codes <- attr(layout, "factors")
  sets <- if (length(codes)) apply(codes > 0, 2, function(has) toString(unname(which(has))))

  read <- function(term) {
    parts <- split_term(term, columns)
    if (!length(parts)) {
      return(list(name = sub("^Intercept$", "(Intercept)", term), term = 0, cells = character()))
    }
    heads <- vapply(parts, `[[`, "", "variable")
    at <- ifelse(heads %in% columns, which(plain)[match(heads, columns)],
                 match(vapply(heads, variable_key, ""), keys))
    suffixes <- mapply(r_suffix, parts, model$sent[at], MoreArgs = list(seen = seen))
    cells <- paste0(ifelse(is.na(at), heads, labels[at]), suffixes)[order(at)]
    written <- vapply(parts, `[[`, "", "suffix")
    contrasts <- cells[(startsWith(written, "[T.") & written != sprintf("[%s]", suffixes))[order(at)]]
    list(name = paste(cells, collapse = ":"), term = match(toString(sort(at)), sets), cells = cells,
         contrasts = contrasts)
  }
  found <- lapply(terms, read)
  term <- vapply(found, `[[`, 0, "term")
  # Within a term, R's first variable changes fastest. Levels keep the order in which they come,
  # after the reference, which is the one that is never in a contrast.
  met <- unique(unlist(lapply(found, `[[`, "cells")))
  met <- met[order(met %in% unlist(lapply(found, `[[`, "contrasts")))]
  within <- vapply(found, function(each) {
    paste(sprintf("%06d", c(length(each$cells), rev(match(each$cells, met)))), collapse = "")
  }, "")
  list(name = vapply(found, `[[`, "", "name"), order = order(term, within, method = "radix"))
}
