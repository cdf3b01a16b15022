"""Log evidences by closed form and by quadrature. Nothing here may import chibhs.

Every oracle uses X as given, so standardise it first. They share these arguments:

prior      "horseshoe", "horseshoe+", "lasso" or "ridge", with tau ~ C+(`scale`) unless `tau` fixes it;
           or "normal", with `mean` and `sd`
widths     the number of columns in each term, in order (default: one column a term)
intercept  "flat", or (mean, sd) for a normal prior
noise      "jeffreys", ("inverse_gamma", shape, scale) or ("half_cauchy", scale)

An integral that does not converge, as an infinite evidence does not, raises ArithmeticError.
"""
