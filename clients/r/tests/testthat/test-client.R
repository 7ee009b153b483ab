# These need no fedlogit command.

with_command <- function(command, code) {
  old <- options(fedlogit.command = command)
  on.exit(options(old))
  code
}

script <- function(...) {
  path <- tempfile()
  writeLines(c("#!/bin/sh", ...), path)
  Sys.chmod(path, "0700")
  path
}

test_that("a missing or old command is an error that says how to install it", {
  expect_error(with_command("no-such-fedlogit", fed_fit(died ~ age, patients)),
               "not found.*pip install", class = "fedlogit_install_error")
  skip_on_os("windows")
  expect_error(with_command(script("echo fedlogit 0.2.0"), fed_fit(died ~ age, patients)),
               "too old.*pip install", class = "fedlogit_install_error")
})

test_that("the copy of the data is private, has only the columns in use, and is removed", {
  skip_on_os("windows")
  spy <- script(
    "[ $1 = --version ] && echo fedlogit 0.10.0 && exit",
    "{ ls -ld \"$(dirname \"$(dirname \"$3\")\")\"; sed -n 2p \"$3\"; echo \"$4\"; } >&2",
    "exit 1"
  )
  text <- "$(touch x); `y` 'z'"
  rows <- data.frame(died = 1, age = 0.1 + 0.2, name = "secret")
  error <- expect_error(with_command(spy, fed_fit(died ~ age, rows, site_column = text)))
  said <- strsplit(conditionMessage(error), "\n")[[1]]
  expect_match(said[1], "^drwx------")
  expect_identical(said[2:3], c("{\"died\":1,\"age\":0.30000000000000004,\"(row)\":1}", paste0("--site-column=", text)))
  expect_length(temporary_folders(), 0)
})

test_that("what would silently differ from R is refused", {
  expect_error(fed_fit(died ~ age, patients, family = binomial("probit")), "link probit")
  expect_error(fed_fit(died ~ age, list(a = patients, b = patients)), "count twice")
  expect_error(fed_fit(died ~ x, data.frame(died = 0:1, x = c("a", "A"))), "ignores case")
  expect_error(fed_fit(died ~ age, data = patients), "give the data as `sites`")
  writeLines("died,x", file <- tempfile())
  expect_error(fed_fit(died ~ x, list(data.frame(died = 0:1, x = c("NA", "EU")), file)), "missing value")
  expect_error(fed_fit(died ~ ., file), "list the predictors")
})

test_that("a plan is written as its file", {
  plan <- fed_plan("p", "C:\\data \"x\"", variations = TRUE, list(
    "a.1" = fed_analysis(survival::Surv(t, d == 2L) ~ `a b` / c, subset = x %in% c("it's", "b")),
    b = fed_analysis(like = "a.1", weights = w, sites = "north", include = FALSE, strength = 1 / 3)
  ))
  expect_identical(format(plan), c(
    "name = \"p\"", "purpose = \"C:\\\\data \\\"x\\\"\"", "variations = true", "",
    "[analyses.\"a.1\"]", "formula = \"Surv(t, d == 2) ~ `a b` + `a b`:c\"",
    "include = [\"x %in% c(\\\"it's\\\", 'b')\"]", "",
    "[analyses.b]", "like = \"a.1\"", "weights = \"w\"", "sites = [\"north\"]", "include = false",
    "strength = 0.33333333333333331"
  ))
})
