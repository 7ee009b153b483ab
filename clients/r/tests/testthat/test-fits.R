skip_without_command()
library(survival)

test_that("a logistic fit to a frame and a file is glm's, and so are its predictions", {
  file <- tempfile("it's $(a) file; ", fileext = ".csv")
  write.csv(patients[201:400, ], file, row.names = FALSE)
  formula <- died ~ age + sex + smoker + factor(stage) + I(age^2)
  fit <- fed_fit(formula, list(north = patients[1:200, ], "St. Mary's" = file))
  theirs <- exact_glm(formula, patients)
  expect_as_in_r(fit, theirs)
  expect_setequal(fit$sites, c("north", "St. Mary's"))
  expect_equal(broom::glance(fit), broom::glance(theirs), tolerance = 1e-8)
  expect_output(print(fit), "398 rows from 2 sites")
  expect_output(print(summary(fit)), "sexfemale .*Residual deviance")

  new <- patients[c(7, 3, 2), ]
  new$age[3] <- 400
  expect_equal(predict(fit, new), predict(theirs, new), tolerance = 1e-6)
  expect_equal(predict(fit, new[1:2, ], "response", se.fit = TRUE),
               predict(theirs, new[1:2, ], "response", se.fit = TRUE), tolerance = 1e-6)
  expect_error(predict(fit, transform(new, sex = "other")), "`newdata`.*other")
  expect_error(predict(fit), "newdata", class = "fedlogit_input_error")

  saved <- fed_read(fed_save(fit, tempfile()))
  expect_identical(unname(coef(saved)), unname(coef(fit)))
  expect_true(file.exists(file))
  expect_length(temporary_folders(), 0)
})

test_that("a Cox fit is coxph's", {
  formula <- Surv(days, died) ~ age + sex * smoker + strata(site)
  fit <- fed_fit(formula, patients, site_column = site)
  theirs <- coxph(formula, patients, control = coxph.control(eps = 1e-11))
  expect_as_in_r(fit, theirs)
  expect_equal(summary(fit)$conf.int, summary(theirs)$conf.int, tolerance = 1e-6)
  expect_equal(predict(fit, patients[1:4, ], type = "risk"),
               predict(theirs, patients[1:4, ], type = "risk", reference = "zero"), tolerance = 1e-6)
})

test_that("terms have R's names and R's order", {
  cutoff <- 55
  rows <- patients
  rows$`blood pressure` <- 100 + rows$days %% 47
  rows$`function` <- sin(rows$days)
  rows$ward <- factor(c("b: [x]", " a ", "T.c")[1 + rows$days %% 3], c("T.c", "b: [x]", " a "))
  formula <- (falls > 2) ~ ward:factor(stage) + factor(stage) + ward + `blood pressure` +
    I(age > cutoff):days + cut(days, c(-Inf, 100.25, 1000, Inf)) + relevel(sex, "female") +
    I((age - 60L) / 1e1) + smoker:log(`blood pressure`) + ward:`function`
  expect_warning(fit <- fed_fit(formula, by_site(rows), evaluate = FALSE), "overfitted",
                 class = "fedlogit_warning")
  expect_same_fit(fit, exact_glm(formula, rows))
})

test_that("levels, outcomes, dates and text mean what they mean to glm", {
  rows <- patients[c("site", "age")]
  rows$died <- factor(c("yes", "no")[1 + patients$died], c("yes", "no"))
  rows$region <- c("NA", "EU", NA, "Z\u00fcrich \"\\", "\u6771\u4eac")[1 + patients$days %% 5]
  rows$code <- c("10", "9")[1 + patients$smoker]
  rows$dose <- factor(c("low", "high", "top")[patients$stage], c("none", "low", "high", "top", "rare"))
  rows$dose[3] <- "rare"
  rows$seen <- as.Date("1970-01-01") + patients$days
  rows$id <- I(as.list(seq_len(nrow(rows))))
  fit <- fed_fit(died ~ . - id, rows, site_column = "site", evaluate = FALSE,
                 subset = seen > as.Date("1970-01-10") & dose != "top")
  kept <- subset(rows, seen > as.Date("1970-01-10") & dose != "top", -c(site, id))
  expect_same_fit(fit, exact_glm(died ~ ., kept))
})

test_that("a factor outcome of three levels, an ordered factor and an empty cell", {
  rows <- transform(patients, grade = factor(falls %% 3), stage = ordered(stage))
  rows <- rows[rows$sex == "male" | rows$stage != 2, ]
  said <- capture_warnings(fit <- fed_fit(grade ~ sex * stage, by_site(rows), evaluate = FALSE))
  expect_match(said, "`stage`: each level is compared with the first", all = FALSE)
  theirs <- glm(grade ~ sex * stage, binomial, rows, contrasts = list(stage = "contr.treatment"))
  expect_true(anyNA(coef(fit)))
  expect_same_fit(fit, theirs, 1e-4)
  expect_equal(AIC(fit), AIC(theirs))
})

test_that("a linear model keeps every digit, and has t intervals", {
  rows <- transform(patients, y = 1 + age * 1e-7 + days * 1e-9)
  formula <- I((y - 1) * 1e7) ~ age + smoker
  fit <- fed_fit(formula, by_site(rows), family = gaussian, subset = !smoker | died, evaluate = FALSE)
  theirs <- lm(formula, rows, subset = !smoker | died)
  expect_same_fit(fit, theirs, 1e-10)
  expect_equal(confint(fit, level = 0.8), confint(theirs, level = 0.8))
  expect_equal(BIC(fit), BIC(theirs))
  expect_equal(predict(fit, rows[1:2, ], interval = "confidence"),
               predict(theirs, rows[1:2, ], interval = "confidence"))
})

test_that("a glm can be validated, and selection keeps R's names", {
  theirs <- exact_glm(died ~ age * sex + smoker + factor(stage), patients)
  checked <- fed_validate(theirs, by_site(patients))
  expect_equal(coef(checked), coef(theirs))
  expect_equal(checked$evaluation$calibration_slope, 1, tolerance = 1e-5)
  chosen <- fed_select(died ~ smoker + days, by_site(patients), force = "smoker", evaluate = FALSE)
  expect_same_fit(chosen, exact_glm(formula(chosen), patients))
})

test_that("an extension takes a typed model", {
  published <- list(formula = died ~ age, coefficients = c("(Intercept)" = -4, age = 0.065))
  fit <- fed_extend(died ~ age + smoker, by_site(patients), external = published,
                    estimator = "cspml", evaluate = FALSE)
  expect_identical(fit$method, "cspml")
  expect_named(coef(fit), c("(Intercept)", "age", "smokerTRUE"))
})

test_that("the command's errors are conditions, and leave no copy of the data", {
  sites <- by_site(patients)
  expect_error(fed_fit(died ~ aeg, sites), "^site `city` has no column `aeg`.*age",
               class = "fedlogit_input_error")
  expect_error(fed_fit(died ~ age, sites, frith = TRUE), "^the options.*firth")
  sites$city$age[5] <- Inf
  expect_error(fed_fit(died ~ age, sites), "site `city`, row 5", class = "fedlogit_error")
  expect_length(temporary_folders(), 0)
})
