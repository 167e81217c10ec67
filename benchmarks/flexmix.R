# Rscript flexmix.R FOLDER: regress y on x in rows.csv with 1 to 6 components, choose by BIC, and
# write the labels and the CPU seconds that the search took. Each count gets the default 3 starts.
suppressMessages(library(flexmix))
setwd(commandArgs(TRUE)[1])
set.seed(0)
rows <- read.csv("rows.csv", header = FALSE, col.names = c("x", "y"))
invisible(flexmix(y ~ x, data = rows, k = 1)) # the first call loads its methods
times <- system.time(fits <- stepFlexmix(y ~ x, data = rows, k = 1:6, verbose = FALSE))
write(clusters(getModel(fits, "BIC")), "labels.txt", 1)
write(times[["user.self"]] + times[["sys.self"]], "seconds.txt", 1)
