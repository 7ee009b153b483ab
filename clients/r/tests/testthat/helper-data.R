# R's own functions on the pooled rows are the reference throughout.

patients <- local({
  set.seed(1)
  n <- 400
  rows <- data.frame(
    site = rep(c("north", "city"), each = n / 2),
    age = rnorm(n, 60, 10),
    sex = factor(sample(c("male", "female"), n, TRUE), c("male", "female")),
    stage = sample(1:3, n, TRUE),
    smoker = runif(n) < 0.4,
    days = ceiling(rexp(n, 1 / 300)),
    falls = rnbinom(n, 2, 0.4)
  )
  rows$died <- rbinom(n, 1, plogis((rows$age - 60) / 15 + rows$smoker - 0.5))
  rows$age[c(3, 250)] <- NA
  rows
})

by_site <- function(rows) split(rows, rows$site)

exact_glm <- function(formula, data, family = binomial, ...) {
  rough <- glm(formula, family, data, control = list(epsilon = 1e-14, maxit = 50), ...)
  # glm()'s covariance is from the step before its last, so it starts again from the answer.
  glm(formula, family, data, start = replace(coef(rough), is.na(coef(rough)), 0), ...)
}

expect_same_fit <- function(ours, theirs, tolerance = 1e-6) {
  expect_equal(coef(ours), coef(theirs), tolerance = tolerance)
  expect_equal(vcov(ours), vcov(theirs), tolerance = tolerance)
}

# All that the package promises of a logistic or a Cox fit.
expect_as_in_r <- function(ours, theirs) {
  expect_same_fit(ours, theirs)
  expect_equal(confint(ours), confint.default(theirs), tolerance = 1e-6)
  expect_equal(confint(ours, 2, level = 0.9), confint.default(theirs, 2, 0.9), tolerance = 1e-6)
  expect_equal(nobs(ours), nobs(theirs))
  expect_equal(logLik(ours), logLik(theirs), tolerance = 1e-8)
  expect_equal(coef(summary(ours)), coef(summary(theirs)), tolerance = 1e-6)
  expect_equal(broom::tidy(ours), broom::tidy(theirs), tolerance = 1e-6)
  ratios <- broom::tidy(ours, conf.int = TRUE, exponentiate = TRUE)
  expect_equal(cbind(ratios$estimate, ratios$conf.low, ratios$conf.high),
               unname(exp(cbind(coef(theirs), confint.default(theirs)))), tolerance = 1e-6)
}

skip_without_command <- function() {
  found <- tryCatch(fed_command(), fedlogit_install_error = function(error) NULL)
  skip_if(is.null(found), "the fedlogit command is not installed")
  for (package in c("broom", "survival", "MASS", "nnet")) skip_if_not_installed(package)
}

temporary_folders <- function() list.files(tempdir(), "^fedlogit-")
