# Running the command. Its arguments go to it as a vector, so no shell ever reads them.

fail <- function(..., class = "fedlogit_input_error") {
  stop(errorCondition(paste0(...), class = c(class, "fedlogit_error")))
}

warn <- function(...) {
  warning(warningCondition(paste0(...), class = "fedlogit_warning"))
}

`%||%` <- function(x, y) if (is.null(x)) y else x

is_string <- function(x) is.character(x) && length(x) == 1 && !is.na(x)

in_c_locale <- function() Sys.getlocale("LC_CTYPE") %in% c("C", "POSIX")

# In the C locale R knows no encoding for text beyond ASCII, and enc2utf8() would mangle it.
as_utf8 <- function(text) {
  text <- as.character(text)
  if (in_c_locale() && length(text)) {
    Encoding(text)[Encoding(text) == "unknown" & validUTF8(text)] <- "UTF-8"
  }
  enc2utf8(text)
}

write_utf8 <- function(lines, path) {
  connection <- file(path, "wb")
  on.exit(close(connection))
  writeLines(as_utf8(lines), connection, useBytes = TRUE)
  path
}

read_utf8 <- function(path) readLines(path, encoding = "UTF-8", warn = FALSE)

# The path is absolute, so the command cannot take it for a flag.
full_path <- function(path, what) {
  if (!is_string(path) || !nzchar(path)) fail(what, " must be one path")
  file.path(normalizePath(dirname(path), winslash = "/", mustWork = FALSE), basename(path))
}

# A folder that only this account can enter. It is removed when the calling function ends,
# whether by returning, by an error or by an interrupt.
local_folder <- function(frame = parent.frame()) {
  folder <- tempfile("fedlogit-", tempdir(check = TRUE))
  if (!dir.create(folder, mode = "0700")) fail("cannot make the folder ", folder, class = NULL)
  folder <- normalizePath(folder, winslash = "/")
  removal <- call("unlink", folder, recursive = TRUE, expand = FALSE)
  do.call(on.exit, list(removal, add = TRUE), envir = frame)
  folder
}

how_to_install <- paste(
  "Install it with `pip install .` in a current clone of fedlogit (it needs Python 3.11 or later).",
  "Then put it on the PATH, or name it with options(fedlogit.command = \"/path/to/fedlogit\")."
)

# An older command would ignore the order of a factor's levels without a word.
oldest_command <- "0.3.0"

checked <- new.env()

fed_command <- function() {
  wanted <- getOption("fedlogit.command", "fedlogit")
  path <- find_program(wanted)
  if (is.na(path)) {
    fail("The command `", wanted, "` was not found. ", how_to_install,
         class = "fedlogit_install_error")
  }
  if (!identical(checked$path, path)) {
    said <- processx::run(path, "--version", error_on_status = FALSE, env = command_environment())
    version <- regmatches(said$stdout, regexpr("[0-9]+([.][0-9]+)+", said$stdout))
    if (!length(version) || numeric_version(version) < oldest_command) {
      fault <- if (length(version)) paste0("is too old (", version, ")") else "does not start"
      fail("The command ", path, " ", fault, ". This package needs fedlogit ", oldest_command,
           " or later. ", how_to_install, if (nzchar(said$stderr)) "\n", said$stderr,
           class = "fedlogit_install_error")
    }
    checked$path <- path
  }
  path
}

# Sys.which() would ask a shell.
find_program <- function(name) {
  folders <- strsplit(Sys.getenv("PATH"), .Platform$path.sep, fixed = TRUE)[[1]]
  paths <- if (basename(name) == name) file.path(folders[nzchar(folders)], name) else name
  if (.Platform$OS.type == "windows") paths <- paste0(sub("[.]exe$", "", paths), ".exe")
  path.expand(paths[file.access(paths, 1) == 0 & !dir.exists(paths)][1])
}

# R puts the system's library folders on LD_LIBRARY_PATH. A Python from pyenv or conda would then
# load the system's libpython in place of its own, and fail. The loader searches them anyway.
command_environment <- function() {
  variables <- unclass(Sys.getenv())
  folders <- strsplit(Sys.getenv("LD_LIBRARY_PATH"), ":", fixed = TRUE)[[1]]
  of_system <- grepl("^(/usr(/local)?)?/lib(32|64)?(/[^/]*-linux-[^/]*)?/?$", folders)
  if (any(of_system)) variables["LD_LIBRARY_PATH"] <- paste(folders[!of_system], collapse = ":")
  if (.Platform$OS.type != "unix" || !l10n_info()[["UTF-8"]]) variables["PYTHONIOENCODING"] <- "utf-8"
  variables[nzchar(names(variables))]
}

flags <- function(...) {
  given <- Filter(Negate(is.null), list(...))
  written <- function(name, value) {
    if (length(value) != 1 || is.na(value)) fail("`", name, "` must be one value")
    paste0("--", chartr("_", "-", name), "=", if (is.numeric(value)) number_text(value) else value)
  }
  as.character(Map(written, names(given), given))
}

# Returns the lines that the command printed, and raises its warnings and its error.
# `shown` gives what a message should call each temporary file, and `quiet` matches the
# warnings that R's own functions would not give.
run_command <- function(arguments, shown = character(), quiet = NULL) {
  command <- fed_command()
  folder <- local_folder()
  streams <- file.path(folder, c("output", "messages"))
  process <- processx::process$new(
    command, arguments, stdout = streams[1], stderr = streams[2], windows_hide_window = TRUE,
    env = command_environment()
  )
  # The process must be gone before its files are removed.
  on.exit(process$kill(), add = TRUE, after = FALSE)
  process$wait()
  status <- process$get_exit_status()
  said <- without_temporary_names(read_utf8(streams[2]), shown)
  is_warning <- startsWith(said, "warning: ")
  for (text in substring(said[is_warning], 10)) {
    if (is.null(quiet) || !grepl(quiet, text)) warn(text)
  }
  if (status != 0) {
    text <- sub("^error: ", "", paste(said[!is_warning], collapse = "\n"))
    if (!nzchar(text)) text <- paste("fedlogit ended with the status", status)
    fail(text, class = if (status == 2) "fedlogit_input_error")
  }
  read_utf8(streams[1])
}

without_temporary_names <- function(text, shown) {
  for (i in seq_along(shown)) {
    path <- as_utf8(names(shown)[i])
    for (spelling in c(path, gsub("/", "\\", path, fixed = TRUE), sub(".*/", "", path))) {
      at <- gregexpr(spelling, text, fixed = TRUE)
      regmatches(text, at) <- as_utf8(shown[[i]])
    }
  }
  # The line is of a file that the user never saw.
  sub("(the options|the plan), line [0-9]+", "\\1", text)
}
