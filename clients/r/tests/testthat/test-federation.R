# tests/clients/test_r.py starts a federation on RabbitMQ, and names its folder.
folder <- Sys.getenv("FEDLOGIT_TEST_FEDERATION")
skip_if(folder == "", "there is no federation to test with")
library(survival)

rows <- do.call(rbind, lapply(c("a", "b", "c"), function(site) {
  cbind(read.csv(file.path(folder, paste0(site, ".csv"))), site = site)
}))
rows$sex <- factor(rows$sex, c("male", "female"))
federation <- fed_connect(file.path(folder, "ana"), sites = c("c", "b", "a"))

test_that("a logistic and a Cox fit through a federation are R's on the pooled rows", {
  fit <- fed_fit(died ~ age + sex, federation, variables = rows[0, ], name = "one", evaluate = FALSE)
  expect_as_in_r(fit, exact_glm(died ~ age + sex, rows))

  formula <- Surv(days, died) ~ age + sex + strata(site)
  plan <- fed_plan("paper", "Survival", list(cox = formula),
                   defaults = list(variables = list(sex = c("male", "female"))))
  paper <- fed_run(plan, federation, wait = 120)
  expect_as_in_r(paper$cox, coxph(formula, rows, control = coxph.control(eps = 1e-11)))
  expect_identical(coef(fed_result(federation, "paper.cox")), coef(paper$cox))

  fed_cancel(federation, "paper", reason = "--published; $(done)")
  status <- fed_status(federation)
  expect_identical(status$state[status$name == "one"], "finished")
  expect_named(fed_variables(federation), c("name", "levels", "sites"))
  expect_error(fed_fit(died ~ age, federation, policy = list()), "on one machine")
})
