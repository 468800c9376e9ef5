# Models with several terms, fitted by R's own packages. spline_parts() is in spline_link.R.

# Smooth terms of the columns of U, at the given knots and penalties, beside the linear columns Z.
mgcv_additive <- function(y, U, Z, knots, lambdas, weights) {
  data <- list(y = y, Z = Z)
  penalties <- list()
  for (k in seq_len(ncol(U))) {
    parts <- spline_parts(U[, k], knots[[k]])
    # B-splines sum to one, so beside an intercept one of them is left out.
    data[[paste0("B", k)]] <- parts$B[, -1]
    penalties[[paste0("B", k)]] <- list(parts$S[-1, -1], sp = lambdas[k])
  }
  formula <- reformulate(c("Z", names(penalties)), "y")
  fit <- mgcv::gam(formula, data = data, weights = weights, paraPen = penalties)
  list(
    fitted = as.vector(fitted(fit)),
    linear = as.vector(coef(fit)[1 + seq_len(ncol(Z))]),
    df = sapply(names(penalties), function(name) 1 + sum(fit$edf[startsWith(names(coef(fit)), name)]))
  )
}

# mgcv's own cyclic P-spline of t, with k coefficients. With a factor g, one for each level beside its main effect.
mgcv_cyclic <- function(y, t, g, period, k, lambdas) {
  g <- factor(g)
  formula <- if (nlevels(g) == 1) y ~ s(t, bs = "cp", k = k) else y ~ g + s(t, by = g, bs = "cp", k = k)
  control <- mgcv::gam.control(scalePenalty = FALSE)
  fit <- mgcv::gam(formula, knots = list(t = c(0, period)), sp = as.vector(lambdas), control = control)
  as.vector(fitted(fit))
}

# Splines of the columns of U, each times its column of M, beside the linear columns Z, which hold their constants.
mgcv_varying <- function(y, U, M, Z, knots, lambdas) {
  data <- list(y = y, Z = Z)
  penalties <- list()
  for (k in seq_len(ncol(U))) {
    parts <- spline_parts(U[, k], knots[[k]])
    data[[paste0("B", k)]] <- parts$B[, -1] * M[, k]
    penalties[[paste0("B", k)]] <- list(parts$S[-1, -1], sp = lambdas[k])
  }
  as.vector(fitted(mgcv::gam(reformulate(c("Z", names(penalties)), "y"), data = data, paraPen = penalties)))
}
