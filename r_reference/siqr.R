# Single-index quantile regression in plain R on quantreg: the algorithm of the siqr package
# (method = "r") and of its paper (method = "paper"). Written for clarity, not speed.

unit_length <- function(b) sign(b[1]) * b / sqrt(sum(b^2))

rule_of_thumb <- function(u, y, tau) {
  KernSmooth::dpill(u, y) * (tau * (1 - tau) / dnorm(qnorm(tau))^2)^(1 / 5)
}

weighted_rq <- function(design, response, tau, weights = 1) {
  fit <- suppressWarnings(quantreg::rq.fit.br(design * weights, response * weights, tau))
  unname(fit$coefficients)
}

# One row for each point: the value and the slope.
local_lines <- function(u, y, tau, h, points = u) {
  t(vapply(points, function(x) weighted_rq(cbind(1, u - x), y, tau, dnorm((u - x) / h)), numeric(2)))
}

step_over_pairs <- function(X, y, u, lines, tau, h, method) {
  i <- rep(seq_along(y), times = length(y))
  j <- rep(seq_along(y), each = length(y))
  slope <- lines[j, 2]
  if (method == "r") {
    weights <- dnorm(slope * (u[i] - u[j]) / h)
  } else {
    weights <- dnorm((u[i] - u[j]) / h)
    weights <- weights / ave(weights, j, FUN = sum)
  }
  weighted_rq(slope * (X[i, , drop = FALSE] - X[j, , drop = FALSE]), y[i] - lines[j, 1], tau, weights)
}

plain_siqr <- function(y, X, tau = 0.5, beta.initial = NULL, h = NULL, maxiter = 30, tol = 1e-8, method = "r") {
  if (is.null(beta.initial)) {
    beta.initial <- weighted_rq(cbind(1, X), y, tau)[-1]
    beta.initial[1] <- abs(beta.initial[1])
  }
  beta <- unit_length(beta.initial)
  if (is.null(h) && method == "r") h <- rule_of_thumb(drop(X %*% beta), y, tau)
  bandwidth <- function(u) if (is.null(h)) rule_of_thumb(u, y, tau) else h

  path <- list(beta)
  for (iteration in seq_len(maxiter)) {
    u <- drop(X %*% beta)
    width <- bandwidth(u)
    beta <- unit_length(step_over_pairs(X, y, u, local_lines(u, y, tau, width), tau, width, method))
    path[[iteration + 1]] <- beta
    if (sum((beta - path[[iteration]])^2) <= tol) break
  }
  u <- drop(X %*% beta)
  list(
    beta = beta, yhat = local_lines(u, y, tau, bandwidth(u))[, 1], h = bandwidth(u),
    iterations = iteration, flag.conv = iteration < maxiter, path = do.call(rbind, path)
  )
}

# The columns are the lower and the upper end, in data order.
plain_band <- function(u, y, yhat, tau, replicates = 100) {
  h <- rule_of_thumb(u, y, tau)
  refit_at <- function(x) local_lines(u, yhat + (y - yhat)[sample(length(y), replace = TRUE)], tau, h, x)[1]
  spread <- apply(replicate(replicates, vapply(u, refit_at, 0)), 1, sd)
  cbind(yhat - 2 * spread, yhat + 2 * spread)
}
