# What jsonlite writes by default: boxed scalars, {} for NULL, "NA" and records that omit a gap.

library(jsonlite)

gappy <- data.frame(a = c(1, 4, 2, 7), b = c(NA, 5, 1, 2), c = c(3, 1, 8, 2))
bodies <- list(
  matrix = toJSON(list(
    data = unname(as.matrix(gappy)), missing = "mean", method = "factor", rank = 1,
    center = TRUE, truth = NULL, bandwidth = NULL, outputs = "variances"
  )),
  records = toJSON(list(data = gappy, missing = "mean", method = "factor", rank = 1, outputs = "variances")),
  boxed_study = toJSON(list(
    p = 6, n = c(4, 8), population = list(kind = "spiked", spikes = 9), trials = 3, seed = 1e15,
    methods = list("qis", list(method = "factor", rank = 1)), losses = "stein", df = NULL
  )),
  unboxed_study = toJSON(auto_unbox = TRUE, list(
    p = 6, n = c(4, 8), population = list(kind = "spiked", spikes = 9), trials = 3, seed = 1e15,
    methods = "qis", losses = "stein"
  )),
  preset = toJSON(list(preset = "risk_vs_eta", trials = 1, methods = "oas"))
)
cat(toJSON(lapply(bodies, as.character), auto_unbox = TRUE))
