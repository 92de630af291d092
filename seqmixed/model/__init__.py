"""From a data frame and a formula to arm effects, their covariance and degrees of freedom."""
