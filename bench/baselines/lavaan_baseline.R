# Baseline (c): fixed effect + AR(1) + white noise in lavaan, by unweighted least squares.
# Usage: Rscript lavaan_baseline.R WIDE.csv REPS
# Prints the four estimates, then the seconds that one bootstrap replicate takes.
suppressMessages(library(lavaan))
arguments <- commandArgs(trailingOnly = TRUE)
wide <- read.csv(arguments[1])
reps <- as.integer(arguments[2])
waves <- seq_along(wide)
names(wide) <- paste0("y", waves)

model <- c(
  paste("fixed =~", paste0("1*y", waves, collapse = " + ")),
  "fixed ~~ level*fixed + start(0.1)*fixed",
  sprintf("p%d =~ 1*y%d", waves, waves),
  sprintf("p%d ~ rho*p%d + start(0.8)*p%d", waves[-1], waves[-1] - 1, waves[-1] - 1),
  sprintf("p%d ~~ shock*p%d + start(0.03)*p%d", waves, waves, waves),
  sprintf("y%d ~~ noise*y%d + start(0.05)*y%d", waves, waves, waves)
)
fit <- lavaan(paste(model, collapse = "\n"), data = wide, estimator = "ULS", se = "none",
              test = "none", ceq.simple = TRUE)
set.seed(1)
seconds <- system.time(bootstrapLavaan(fit, R = reps))[["elapsed"]]
cat(coef(fit)[c("level", "rho", "shock", "noise")], seconds / reps, "\n")
