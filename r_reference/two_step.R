# Zhu, Huang and Li's bandwidth (2.6), as it is printed, for a Gaussian kernel.

# The scale of the residuals along the index, up to a factor.
local_scale <- function(u, e, at) ksmooth(u, abs(e), "normal", sd(u), x.points = at)$y[rank(at, ties.method = "first")]

residual_bandwidth <- function(u, y, tau) {
  h <- dpill(u, y)
  e <- y - approx(locpoly(u, y, degree = 1, bandwidth = h), xout = u, rule = 2)$y
  e <- e / local_scale(u, e, u)
  h * (tau * (1 - tau) / dnorm(quantile(e / sd(e), tau, names = FALSE))^2)^(1 / 5)
}
