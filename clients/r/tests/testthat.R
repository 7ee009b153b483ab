library(testthat)
library(fedlogit)

test_check("fedlogit")
