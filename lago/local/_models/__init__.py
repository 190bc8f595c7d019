"""The model of each output, from what it comes with: slopes, a Hessian, values or residuals."""
