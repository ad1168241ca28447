# A precision matrix from R, as JSON and as bytes: Rscript examples/precision.R

library(httr)
library(jsonlite)

url <- paste0(Sys.getenv("WIDECOV_URL", "http://127.0.0.1:8000"), "/v1/estimate")
data <- rbind(c(2.0, -0.4, 0.1, 1.2), c(0.5, 0.2, 0.8, 0.4), c(-0.9, 1.0, 0.7, -1.3))

# jsonlite rounds to four decimals unless told otherwise.
body <- toJSON(list(data = data, method = "oas", outputs = "precision"), digits = NA)
reply <- stop_for_status(POST(url, body = body, content_type_json()))
from_json <- fromJSON(content(reply, "text", encoding = "UTF-8"))$precision

# R stores a matrix by columns, which order=F says of the bytes in both directions.
query <- list(
  method = "oas", outputs = "precision", format = "raw",
  shape = paste(dim(data), collapse = ","), order = "F"
)
reply <- stop_for_status(POST(url, query = query, body = writeBin(c(data), raw(), endian = "little")))
from_bytes <- matrix(readBin(content(reply, "raw"), "double", ncol(data)^2, endian = "little"), ncol(data))

stopifnot(all.equal(from_json, from_bytes))
cat(toJSON(c(from_bytes), digits = NA))
