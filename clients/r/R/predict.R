# Predictions, which the command makes from the saved model.

predict.fedlogit_fit <- function(object, newdata, type = NULL, se.fit = FALSE,
                                 interval = c("none", "confidence"), time = NULL, ...) {
  if (missing(newdata)) fail("a fit holds no patient's row, so give the rows as `newdata`")
  for (name in names(list(...))) fail("predict() for fedlogit has no argument `", name, "`")
  interval <- match.arg(interval)
  by_level <- object$family %in% c("ordinal", "multinomial")
  types <- if (by_level) c("class", "probs") else c("link", "response")
  if (is_cox(object)) types <- c("lp", "risk", "survival")
  type <- match.arg(type %||% if (is.null(time)) types[1] else types[length(types)], types)
  if ((type == "survival") == is.null(time)) {
    fail("`time` and type = \"survival\" go together, for a Cox model")
  }
  if ((by_level && interval != "none") || (se.fit && type %in% c("class", "probs", "survival"))) {
    fail("type = \"", type, "\" has no ", if (se.fit) "`se.fit`" else "`interval`")
  }
  if (is.list(newdata) && !is.data.frame(newdata)) newdata <- data.frame(newdata, check.names = FALSE)
  if (!is.data.frame(newdata) && !is_string(newdata)) fail("`newdata` must be a data frame or a path")

  found <- predicted(object, newdata, time, link = !by_level && is.null(time))
  if (by_level) return(predicted_levels(found, type))
  columns <- if (is.null(time)) c("link", "lower", "upper") else paste0("survival", c("", "_lower", "_upper"))
  bounds <- found[, columns, drop = FALSE]
  colnames(bounds) <- c("fit", "lwr", "upr")
  slope <- 1
  if (type %in% c("response", "risk") && object$family != "gaussian") {
    logistic <- object$family == "binomial"
    slope <- if (logistic) stats::dlogis(bounds[, 1]) else exp(bounds[, 1])
    bounds[] <- if (logistic) stats::plogis(bounds) else exp(bounds)
  }
  fit <- if (interval == "none") stats::setNames(bounds[, 1], rownames(found)) else bounds
  if (!se.fit) return(fit)
  list(fit = fit, se.fit = stats::setNames(found[, "std_error"] * slope, rownames(found)),
       residual.scale = object[["residual_sd"]] %||% 1)
}

# The command's output, as a matrix with a row for each of the data.
predicted <- function(fit, newdata, time, link) {
  folder <- local_folder()
  arguments <- c("predict", result_file(fit, folder), flags(time = time), if (link) "--link")
  shown <- stats::setNames("the model", arguments[2])
  if (is.data.frame(newdata)) {
    if (!nrow(newdata)) fail("`newdata` has no rows")
    used <- columns_of(list(from_json(attr(fit, "json"))["formula"]))$computed
    path <- write_frame(newdata, file.path(folder, "newdata.json"), list(), used, used)
    shown[path] <- "`newdata`"
    settings <- settings_file(frame_settings, folder, "data_settings")
    arguments <- c(arguments, path, flags(data_settings = settings))
  } else {
    arguments <- c(arguments, full_path(newdata, "`newdata`"))
  }
  lines <- run_command(arguments, shown, quiet = "^no prediction for .* lack a predictor$")
  found <- utils::read.csv(text = lines, check.names = FALSE, colClasses = "numeric",
                           blank.lines.skip = FALSE, encoding = "UTF-8")
  if (is.data.frame(newdata) && nrow(found) != nrow(newdata)) {
    fail("fedlogit predicted ", nrow(found), " of ", nrow(newdata), " rows", class = NULL)
  }
  `rownames<-`(as.matrix(found), rownames(if (is.data.frame(newdata)) newdata else found))
}

predicted_levels <- function(found, type) {
  risks <- found[, startsWith(colnames(found), "probability_"), drop = FALSE]
  colnames(risks) <- levels <- sub("^probability_", "", colnames(risks))
  if (type == "probs") risks else factor(levels[max.col(risks, "first")], levels)
}
