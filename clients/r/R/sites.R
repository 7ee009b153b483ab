# The sites' data on one machine: a file for each, named after its site.

# The command reads these as missing, unless the study declares them as levels.
missing_spellings <- c("na", "n/a", "null", "nan", ".", "?", "#n/a", "<na>", "\\n")

# The command's limit on the levels of a variable. Text with more values is an id.
max_levels <- 500

# A named list of data frames and paths.
as_sites <- function(sites) {
  if (is.data.frame(sites)) sites <- list(sites)
  if (is.character(sites)) sites <- as.list(sites)
  valid <- function(site) is.data.frame(site) || is_string(site)
  if (!is.list(sites) || !length(sites) || !all(vapply(sites, valid, NA))) {
    fail("`sites` must be a list with a data frame or a path for each site, ",
         "or a federation from fed_connect()")
  }
  given <- names(sites) %||% character(length(sites))
  sites <- stats::setNames(lapply(sites, identity), given)
  for (i in seq_along(sites)) {
    if (is.data.frame(sites[[i]])) {
      if (!nzchar(given[i])) names(sites)[i] <- paste0("site", i)
      names(sites[[i]]) <- as_utf8(names(sites[[i]]))
    } else if (!file.exists(sites[[i]])) {
      fail("there is no file ", sites[[i]])
    }
  }
  if (anyDuplicated(Filter(function(site) is.data.frame(site) && nrow(site), sites))) {
    fail("two sites have the same data frame, so its rows would count twice")
  }
  sites
}

is_words <- function(column) is.factor(column) || is.character(column)

# A factor's own level NA, from addNA(), is a level like any other.
as_words <- function(column) {
  if (!is.factor(column)) return(as_utf8(column))
  as_utf8(replace(levels(column), is.na(levels(column)), "NA"))[as.integer(column)]
}

columns_named <- function(name, frames) Filter(Negate(is.null), lapply(frames, `[[`, name))

# The levels that some row has, in the order that rbind() and then factor() would give.
pooled_levels <- function(columns) {
  words <- Filter(is_words, columns)
  present <- unique(unlist(lapply(words, function(column) unique(as_words(column)))))
  if (length(present) > max_levels + 1) return(present)
  ordered <- unlist(lapply(Filter(is.factor, words), levels))
  sorted <- sort(unique(unlist(lapply(Filter(is.character, words), unique))))
  intersect(c(as_utf8(replace(ordered, is.na(ordered), "NA")), as_utf8(sorted)), present)
}

# What the data frames among the sites show of their columns. It holds no row.
look_at <- function(sites, site_column = NULL) {
  frames <- Filter(is.data.frame, sites)
  if (!length(frames)) return(list())
  columns <- unique(unlist(lapply(frames, names), use.names = FALSE))
  having <- function(test) {
    Filter(function(name) any(vapply(columns_named(name, frames), test, NA)), columns)
  }
  words <- having(is_words)
  levels <- lapply(stats::setNames(nm = words), function(name) {
    pooled_levels(columns_named(name, frames))
  })
  list(
    columns = columns,
    predictors = setdiff(Reduce(intersect, lapply(frames, names)), site_column),
    logical = having(function(column) is.logical(column) && !all(is.na(column))),
    factors = having(is.factor),
    other_contrasts = having(has_other_contrasts),
    levels = levels[lengths(levels) <= max_levels],
    only_frames = length(frames) == length(sites)
  )
}

has_other_contrasts <- function(column) {
  contrast <- attr(column, "contrasts") %||% getOption("contrasts")[[1 + is.ordered(column)]]
  is.factor(column) && !identical(contrast, "contr.treatment")
}

# Each value as JSON. With 17 digits, a number arrives exactly as it is here.
json_cells <- function(column, as_number) {
  if (inherits(column, "POSIXlt")) column <- as.POSIXct(column)
  absent <- is.na(column)
  cells <- if (is_words(column)) {
    words <- as_words(column)
    distinct <- unique(words)
    quoted(distinct)[match(words, distinct)]
  } else if (is.logical(column)) {
    ifelse(column, "true", "false")
  } else if (inherits(column, "Date") && !as_number) {
    quoted(format(column, "%Y-%m-%d"))
  } else if (inherits(column, "POSIXct") && !as_number) {
    quoted(format(column, "%Y-%m-%dT%H:%M:%S%z"))
  } else if (inherits(column, "integer64")) {
    as.character(column)
  } else {
    # The command stops at an infinite value, and says where it is.
    sub("Inf", "1e999", sprintf("%.17g", as.double(unclass(column))), fixed = TRUE)
  }
  replace(cells, absent, "null")
}

# JSON with a Table Schema, which keeps the types of the columns and the order of the levels.
# `used` names the columns to write, or is NULL for all. Dates in `numbers` are counts, as in glm().
write_frame <- function(frame, path, levels, used, numbers) {
  plain <- function(x) NCOL(x) == 1 && (is.atomic(x) || inherits(x, "POSIXlt")) && !is.complex(x)
  kept <- vapply(frame, plain, NA) & (is.null(used) | fold(names(frame)) %in% fold(used))
  columns <- as.list(frame)[kept]
  names <- as_utf8(names(frame))[kept]
  if (anyDuplicated(names)) fail("a data frame has two columns `", names[duplicated(names)][1], "`")
  pairs <- Map(function(column, name) {
    cells <- json_cells(column, fold(name) %in% fold(numbers))
    paste0(quoted(name), ":", cells, recycle0 = TRUE)
  }, columns, names)
  # Patients who are alike in the few columns that are written must not pass for repeated rows.
  if (!all(kept)) pairs <- c(pairs, list(sprintf("\"(row)\":%d", seq_len(nrow(frame)))))
  records <- do.call(paste, c(unname(pairs), sep = ","))
  fields <- vapply(intersect(names, names(levels)), function(name) {
    paste0("{\"name\":", quoted(name), ",\"constraints\":{\"enum\":[",
           paste(quoted(levels[[name]]), collapse = ","), "]}}")
  }, "")
  ends <- rep(c("},", "}"), c(max(length(records) - 1, 0), min(length(records), 1)))
  write_utf8(c(
    paste0("{\"schema\":{\"fields\":[", paste(fields, collapse = ","), "]},\"data\":["),
    paste0("{", records, ends, recycle0 = TRUE),
    "]}"
  ), path)
}

# The files to give the command, as the names of what a message should call each.
write_sites <- function(sites, folder, levels, used, numbers) {
  # A site is named after its file, and no file's name can hold these signs on Windows.
  stems <- gsub("[/\\\\:*?\"<>|[:cntrl:]]", "_", names(sites))
  twice <- stems[nzchar(stems) & duplicated(stems)]
  if (length(twice)) fail("two sites are named `", twice[1], "`")
  shown <- character()
  for (i in seq_along(sites)) {
    site <- sites[[i]]
    dir.create(own <- file.path(folder, i), mode = "0700")
    if (is.data.frame(site)) {
      path <- write_frame(site, file.path(own, paste0(stems[i], ".json")), levels, used, numbers)
      shown[path] <- paste0("site `", names(sites)[i], "`")
    } else if (!nzchar(stems[i]) || stems[i] == tools::file_path_sans_ext(basename(site))) {
      shown <- c(shown, stats::setNames(NA, full_path(site, "a site")))
    } else {
      shown[renamed(site, own, stems[i])] <- site
    }
  }
  shown
}

# A link where the system allows one, and otherwise a copy.
renamed <- function(path, folder, stem) {
  ending <- regmatches(path, regexpr("([.][[:alnum:]]+)?[.]gz$|[.][[:alnum:]]+$", path))
  target <- file.path(folder, paste0(stem, c(ending, ".data")[1]))
  source <- normalizePath(path, winslash = "/")
  done <- .Platform$OS.type == "unix" && suppressWarnings(file.symlink(source, target))
  if (!done) {
    if (dir.exists(source) && dir.create(target)) source <- list.files(source, full.names = TRUE)
    if (!all(file.copy(source, target, recursive = dir.exists(target)))) {
      fail("cannot copy ", path, " to a temporary folder", class = NULL)
    }
  }
  target
}

# Each row of a data frame counts, as it does for glm(), even if it looks like a row of totals.
frame_settings <- list(summary_rows = "keep")
