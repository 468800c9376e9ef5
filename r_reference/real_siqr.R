# Reads from the real siqr package, as a black box, what it computes but does not return.

# The package calls dpill once at the start, and once in each iteration.
real_fit <- function(y, X, ...) {
  plug_ins <- numeric()
  note <- function(value) plug_ins <<- c(plug_ins, value)
  suppressMessages(trace("dpill", exit = bquote(.(note)(returnValue(NA))), print = FALSE, where = asNamespace("KernSmooth")))
  on.exit(suppressMessages(untrace("dpill", where = asNamespace("KernSmooth"))))
  fit <- siqr::siqr(y, X, ...)
  h <- list(...)[["h"]]
  fit$iterations <- length(plug_ins) - 1
  fit$h <- if (is.null(h)) plug_ins[1] * (fit$tau * (1 - fit$tau) / dnorm(qnorm(fit$tau))^2)^(1 / 5) else h
  fit
}

real_summary <- function(fit, ...) capture.output(invisible(summary(fit, ...)))

# The band is only drawn, so it is read off the last two curves. Rows follow the sorted index.
real_band <- function(fit) {
  curves <- list()
  note <- function(xy) curves[[length(curves) + 1]] <<- xy$y
  suppressMessages(trace("plot.xy", bquote(.(note)(xy)), print = FALSE, where = asNamespace("graphics")))
  pdf(NULL)
  on.exit({
    dev.off()
    suppressMessages(untrace("plot.xy", where = asNamespace("graphics")))
  })
  plot(fit, bootstrap.interval = TRUE)
  ends <- tail(curves, 2)
  cbind(pmin(ends[[1]], ends[[2]]), pmax(ends[[1]], ends[[2]]))
}
