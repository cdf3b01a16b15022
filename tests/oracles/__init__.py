"""Log evidences by closed form, quadrature and importance sampling. Nothing here may import chibhs.

Every oracle uses X as given, so standardise it first. They share these arguments:

prior      "horseshoe", "horseshoe+", "lasso" or "ridge", with tau ~ C+(`scale`) unless `tau` fixes it;
           or "normal", with `mean` and `sd`
widths     the number of columns in each term, in order (default: one column a term)
intercept  "flat", or (mean, sd) for a normal prior
noise      "jeffreys", ("inverse_gamma", shape, scale) or ("half_cauchy", scale)

The adaptive rules of `gaussian` and `glm` can step over a narrow mode far from their first nodes. For collinear columns
or rows of great leverage use `scales` and `importance`, which take fewer of these arguments.

An integral that does not converge, as an infinite evidence does not, raises ArithmeticError.
"""
