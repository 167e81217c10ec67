# Rscript mclust.R FOLDER: fit train.csv, and write its labels, the log density of test.csv and the
# seconds that the fit took.
suppressMessages(library(mclust))
setwd(commandArgs(TRUE)[1])
set.seed(0)
read <- function(name) as.matrix(read.csv(name, header = FALSE))
train <- read("train.csv")
seconds <- system.time(fit <- Mclust(train, G = 1:9, verbose = FALSE))[["elapsed"]]
density <- dens(
  data = read("test.csv"), modelName = fit$modelName, parameters = fit$parameters, logarithm = TRUE
)
write(fit$classification, "labels.txt", 1)
write(c(mean(density), seconds), "figures.txt", 1)
