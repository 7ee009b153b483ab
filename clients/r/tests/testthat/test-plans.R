skip_without_command()
library(survival)

rows <- transform(patients, pain = ordered(c("none", "mild", "bad")[stage], c("none", "mild", "bad")))
rows$years <- pmin(ceiling(rows$days / 365), 3)
plan <- fed_plan("paper", "Who \"dies\"?\nAnd why", expires = as.Date("2099-01-01"), list(
  primary = died ~ sex + age,
  older = fed_analysis(like = "primary", include = list("Over 55" = ~ age > 55)),
  table1 = fed_analysis(died ~ age + sex, describe = TRUE),
  curves = fed_analysis(Surv(years, died) ~ sex, survival = TRUE, times = 1),
  counts = fed_analysis(falls ~ smoker + offset(log(days)), family = poisson()),
  ordinal = fed_analysis(pain ~ age + sex, family = "ordinal"),
  nominal = fed_analysis(pain ~ age + sex, family = "multinomial"),
  spread = fed_analysis(falls ~ age, family = "negative-binomial"),
  within = fed_analysis(died ~ age, site_effects = "fixed"),
  curved = died ~ rcs(age, 3),
  adjusted = fed_analysis(died ~ age + sex, effect = TRUE, treatment = smoker,
                          estimator = "standardisation"),
  staged = fed_analysis(died ~ age, describe = TRUE, by = pain),
  groups = fed_analysis(died ~ age, treatment = sex, subgroups = "smoker"),
  broken = died ~ absent
), defaults = list(evaluate = FALSE))
said <- capture_warnings(paper <- fed_run(plan, by_site(rows)))

test_that("a plan gives each analysis by name, and says why one failed", {
  expect_same_fit(paper$primary, exact_glm(died ~ sex + age, rows))
  expect_same_fit(paper$older, exact_glm(died ~ sex + age, subset(rows, age > 55)))
  expect_same_fit(paper$counts, exact_glm(falls ~ smoker + offset(log(days)), rows, poisson))
  expect_named(coef(paper$curved), c("(Intercept)", "rcs(age, 3)age", "rcs(age, 3)age'"))
  expect_equal(logLik(paper$within), logLik(exact_glm(died ~ age + site, rows)))
  expect_match(said, "broken", all = FALSE)
  expect_error(paper$broken, "failed: .*absent", class = "fedlogit_error")
  expect_equal(subset(broom::tidy(paper), analysis == "older")$estimate, unname(coef(paper$older)))
  expect_output(print(paper), "primary")
})

test_that("other kinds of outcome are shaped as in MASS and nnet", {
  polr <- MASS::polr(pain ~ age + sex, rows, Hess = TRUE, control = list(reltol = 1e-14))
  expect_same_fit(paper$ordinal, polr, 1e-3)
  expect_equal(paper$ordinal$zeta, polr$zeta, tolerance = 1e-4)
  expect_equal(predict(paper$ordinal, rows[1:2, ], "probs"), predict(polr, rows[1:2, ], "probs"),
               tolerance = 1e-4)
  multinom <- nnet::multinom(pain ~ age + sex, rows, trace = FALSE, reltol = 1e-14, Hess = TRUE)
  expect_same_fit(paper$nominal, multinom, 1e-4)
  expect_equal(logLik(paper$spread), logLik(MASS::glm.nb(falls ~ age, rows)), tolerance = 1e-7)
})

test_that("Table 1 and survival curves are tidy", {
  table <- broom::tidy(paper$table1)
  expect_equal(table$mean[table$variable == "age" & table$group %in% "1"],
               mean(rows$age[rows$died == 1], na.rm = TRUE))
  expect_equal(table$n[is.na(table$group) & table$variable == "sex"], c(unname(table(rows$sex))))
  expect_output(print(paper$table1), "female")
  theirs <- summary(survfit(Surv(years, died) ~ sex, rows), times = 1)
  at <- broom::tidy(paper$curves, "at")
  expect_equal(at[c("n.risk", "estimate")], tibble::tibble(n.risk = theirs$n.risk, estimate = theirs$surv))
  expect_equal(broom::glance(paper$curves)$statistic, survdiff(Surv(years, died) ~ sex, rows)$chisq)
})

test_that("an effect, and Table 1 by any column, are tidy", {
  model <- exact_glm(died ~ age + sex + smoker, rows)
  risk <- function(arm) mean(predict(model, transform(rows, smoker = arm), type = "response"), na.rm = TRUE)
  expected <- c(difference = risk(TRUE) - risk(FALSE), ratio = risk(TRUE) / risk(FALSE))
  expect_equal(coef(paper$adjusted), expected, tolerance = 1e-6)
  expect_equal(broom::tidy(paper$adjusted)$conf.low, unname(confint(paper$adjusted)[, 1]))
  table <- subset(broom::tidy(paper$staged), variable == "age" & !is.na(group))
  expect_equal(setNames(table$mean, table$group), c(tapply(rows$age, rows$pain, mean, na.rm = TRUE)))
})

test_that("a treatment that the command adds has R's name, and its subgroups are tidy", {
  expect_same_fit(paper$groups, exact_glm(died ~ age + sex, rows))
  within <- coef(exact_glm(died ~ age + smoker / sex, rows))[4:5]
  expect_equal(broom::tidy(paper$groups, component = "subgroups")$estimate, unname(within),
               tolerance = 1e-6)
})

test_that("a written plan can be rehearsed and reported", {
  plan$analyses <- plan$analyses[1:2]
  plan$defaults$variables <- list(sex = list(levels = c("male", "female")))
  file <- fed_write_plan(plan, tempfile(fileext = ".toml"))
  rehearsal <- suppressWarnings(fed_run(file, simulate = TRUE))
  expect_named(coef(rehearsal$older), c("(Intercept)", "sexfemale", "age"))
  fed_report(paper$older, tables = folder <- tempfile())
  expect_match(unlist(lapply(list.files(folder, full.names = TRUE), readLines)), "female", all = FALSE)
})
