# Yang and Jiang's estimator with a Gaussian-copula first stage, in plain R on np and quantreg.

copula_quantiles <- function(X, y, levels) {
  scores <- qnorm(apply(cbind(y, X), 2, rank) / (length(y) + 1))
  R <- cor(scores)
  a <- solve(R[-1, -1], R[-1, 1])
  normal <- outer(drop(scores[, -1] %*% a), sqrt(1 - sum(a * R[-1, 1])) * qnorm(levels), `+`)
  matrix(quantile(y, pnorm(normal), type = 6), length(y))
}

# Equation (2.3), along the standardised index.
smoothed_quantiles <- function(X, Q, beta) {
  u <- c(scale(X %*% beta))
  sums <- function(values) np::npksum(txdat = u, tydat = values, bws = length(u)^(-1 / 3))$ksum
  apply(Q, 2, sums) / c(sums(rep(1, length(u))))
}

# Equation (2.4).
composite_objective <- function(beta, X, y, Q, levels, weights) {
  residuals <- t(y - smoothed_quantiles(X, Q, beta))
  sum(weights * residuals * (levels - (residuals < 0))) / length(y)
}

residual_densities <- function(residuals, levels) {
  width <- 0.9 * min(sd(residuals), IQR(residuals) / 1.349) * length(residuals)^(-1 / 5)
  fitted(np::npudens(tdat = residuals, edat = quantile(residuals, levels, names = FALSE), bws = width))
}

bridge_covariance <- function(levels) outer(levels, levels, pmin) - outer(levels, levels)

# Equation (2.6) with w >= 0, by trying every set of positive weights.
composite_weights <- function(residuals, levels) {
  f <- residual_densities(residuals, levels)
  omega <- bridge_covariance(levels)
  for (code in seq_len(2^length(levels) - 1)) {
    used <- bitwAnd(code, 2^(seq_along(levels) - 1)) > 0
    w <- replace(0 * f, used, solve(omega[used, used], f[used]))
    if (all(w >= 0) && all((omega %*% w - f)[!used] >= 0)) return(w / sum(w))
  }
}

# Equation (2.8).
link_weights <- function(residuals, levels) {
  r <- quantile(residuals - mean(residuals), levels, names = FALSE)
  f <- residual_densities(residuals, levels)
  A <- bridge_covariance(levels) / outer(f, f)
  by_one <- solve(A, rep(1, length(r)))
  by_r <- solve(A, r)
  (sum(r * by_r) * by_one - sum(by_r) * by_r) / (sum(r * by_r) * sum(by_one) - sum(by_r)^2)
}

# Equation (2.5). rq takes one level, so this is a median fit in which a far-away row supplies the
# linear term of rho_tau(e) = |e| / 2 + (tau - 1 / 2) e.
local_composite <- function(u, y, levels, point, h) {
  K <- length(levels)
  weights <- rep(dnorm((u - point) / h), K)
  design <- weights * cbind(diag(K) %x% rep(1, length(u)), u - point)
  far_row <- colSums(2 * (rep(levels, each = length(u)) - 0.5) * design)
  suppressWarnings(quantreg::rq.fit.br(rbind(design, far_row), c(weights * y, 1e4 * sum(abs(y))), 0.5))$coefficients
}

minimum_of_objective <- function(X, y, levels, weights) {
  start <- quantreg::rq.fit.br(cbind(1, X), y)$coefficients[-1]
  Q <- copula_quantiles(X, y, levels)
  optim(start, composite_objective, X = X, y = y, Q = Q, levels = levels, weights = weights)$value
}
