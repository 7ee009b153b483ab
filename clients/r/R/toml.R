# Writing R's values as the TOML of a study, a plan, a policy or data settings.

# R cannot tell one value from a list of one, and these keys take only lists.
list_keys <- c(
  "auxiliary", "complete_cases", "force", "include", "key_holders", "levels", "markers",
  "missing", "periods", "sites", "subgroups", "times"
)

# The quoted form is the same in TOML and in JSON.
quoted <- function(text) {
  text <- gsub("([\"\\\\])", "\\\\\\1", as_utf8(text))
  for (i in grep("[\001-\037\177]", text)) {
    codes <- utf8ToInt(text[i])
    signs <- intToUtf8(codes, multiple = TRUE)
    text[i] <- paste(ifelse(codes < 32 | codes == 127, sprintf("\\u%04x", codes), signs),
                     collapse = "")
  }
  paste0("\"", text, "\"", recycle0 = TRUE)
}

# As it was typed where 15 digits hold it, and otherwise with all 17.
number_text <- function(x) {
  x <- as.double(x)
  short <- sprintf("%.15g", x)
  ifelse(as.double(short) == x, short, sprintf("%.17g", x))
}

toml_key <- function(key) ifelse(grepl("^[A-Za-z0-9_-]+$", key, perl = TRUE), key, quoted(key))

is_table <- function(x) !is.null(names(x)) && !inherits(x, "AsIs")

toml_value <- function(x, key) {
  if (is.list(x) && is_table(x)) {
    return(paste0("{ ", paste(toml_pairs(x), collapse = ", "), " }"))
  }
  items <- if (is.list(x)) vapply(x, toml_value, "", "") else toml_scalars(x, key)
  # In a plan, `false` takes an inherited key away.
  listed <- is.list(x) || length(x) != 1 || inherits(x, "AsIs") || (key %in% list_keys && !isFALSE(x))
  if (listed) paste0("[", paste(items, collapse = ", "), "]") else items
}

toml_scalars <- function(x, key) {
  if (!is.atomic(x)) fail("`", key, "` cannot be a ", class(x)[1])
  if (anyNA(x)) fail("`", key, "` cannot be NA")
  if (inherits(x, "Date")) return(format(x, "%Y-%m-%d"))
  if (is.logical(x)) return(tolower(x))
  if (is.numeric(x)) tolower(number_text(x)) else quoted(x)
}

toml_pairs <- function(table) {
  table <- Filter(Negate(is.null), table)
  if (!all(nzchar(names(table)))) fail("every entry of a named list needs its name")
  # Codes and their meanings come naturally as a named vector.
  maps <- names(table) %in% c("labels", "codes")
  table[maps] <- lapply(table[maps], as.list)
  values <- as.character(Map(toml_value, table, names(table)))
  paste(toml_key(as_utf8(names(table))), "=", values, recycle0 = TRUE)
}

# Tables down to `depth` get headings, and deeper ones are written inline.
toml_lines <- function(table, depth = 1, path = character()) {
  table <- Filter(Negate(is.null), table)
  nested <- depth > 0 & vapply(table, function(x) is.list(x) && is_table(x), NA)
  lines <- toml_pairs(table[!nested])
  if (length(path) && (length(lines) || !any(nested))) {
    lines <- c("", paste0("[", paste(toml_key(as_utf8(path)), collapse = "."), "]"), lines)
  }
  for (i in which(nested)) {
    lines <- c(lines, toml_lines(table[[i]], depth - 1, c(path, names(table)[i])))
  }
  lines
}

# A policy or data settings: the path of a file, or a list with its keys.
settings_file <- function(given, folder, name) {
  if (is.null(given)) return(NULL)
  if (!is.list(given)) return(full_path(given, paste0("`", name, "`")))
  write_utf8(toml_lines(given), file.path(folder, paste0(name, ".toml")))
}
